//! Finds a token's claim by its name.

use serde_json::{Map, Value};

pub type Claims = Map<String, Value>;

/// A token can offer thousands of ways to read one name. This many looks for each of its parts try all the ways for a
/// name of five parts, and reach any depth where there is one way.
const LOOKS: usize = 8;

/// A claim of exactly this name wins. Otherwise dots lead into objects, whose own names may hold dots too.
pub fn find<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    search(claims, name, &mut (LOOKS * name.split('.').count()))
}

fn search<'a>(claims: &'a Claims, name: &str, looks: &mut usize) -> Option<&'a Value> {
    *looks = looks.checked_sub(1)?;
    if let Some(value) = claims.get(name) {
        return Some(value);
    }
    for (dot, _) in name.match_indices('.') {
        *looks = looks.checked_sub(1)?;
        let inner = claims.get(&name[..dot]).and_then(Value::as_object);
        if let Some(value) = inner.and_then(|inner| search(inner, &name[dot + 1..], looks)) {
            return Some(value);
        }
    }
    None
}

/// A claim that can name somebody: a string that isn't empty, or a number.
pub fn text(claims: &Claims, name: &str) -> Option<String> {
    match find(claims, name)? {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Whether the name seems meant to lead into an object. Only a token can tell for sure, but the dots in the host of a
/// name such as `https://example.com/org` never are.
pub(crate) fn seems_nested(name: &str) -> bool {
    let path = name.split_once("://").map_or(name, |(_, rest)| rest.split_once('/').map_or("", |(_, path)| path));
    path.contains('.')
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_exact_name_wins_and_otherwise_dots_lead_into_objects() {
        let claims = json!({
            "a.b": 1, "a": {"b": 2, "c": {"d": 3}, "e.f": {"g": 4}}, "n.m": null, "n": {"m": 5}, "list": [{"x": 6}],
            "https://example.com/app": {"org": 7},
        });
        let found = |name| find(claims.as_object().unwrap(), name).and_then(Value::as_u64);
        assert_eq!(["a.b", "a.c.d", "a.e.f.g", "https://example.com/app.org"].map(found), [1, 3, 4, 7].map(Some));
        assert_eq!(["n.m", "list.0.x", "list.x", "a.b.c", "a.", ".a", "a..b", "b"].map(found), [None; 8]);
    }

    #[test]
    fn the_search_of_a_maze_is_given_up_and_that_of_a_deep_path_is_not() {
        fn maze(parts: usize) -> Value {
            (1..parts).map(|used| (vec!["a"; used].join("."), maze(parts - used))).collect()
        }
        // The way out is the last that is tried.
        let finds_the_way = |parts| {
            let mut claims = maze(parts);
            claims[vec!["a"; parts - 1].join(".")]["a"] = json!(1);
            find(claims.as_object().unwrap(), &vec!["a"; parts].join(".")).is_some()
        };
        assert_eq!([5, 12].map(finds_the_way), [true, false]);
        let deep = (0..100).fold(json!(1), |inner, _| json!({ "a": inner }));
        assert_eq!(find(deep.as_object().unwrap(), &["a"; 100].join(".")), Some(&json!(1)));
    }
}
