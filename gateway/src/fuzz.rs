//! What must hold for any input to the gateway's parsers. libFuzzer calls these through `fuzz/`, and no release has
//! them.
//!
//! An input's first byte picks a parser. Each check tells whether the input was accepted.

mod bodies;
mod callback;
mod checks;
mod heads;
mod tokens;
mod uploads;
mod words;

pub fn requests(input: &[u8]) -> bool {
    match input.split_first() {
        Some((b'b', rest)) => bodies::batch(rest),
        Some((b'c', rest)) => bodies::compressed(rest),
        Some((b'e', rest)) => bodies::stored_event(rest),
        Some((b'h', rest)) => heads::head(rest),
        Some((b'i', rest)) => str::from_utf8(rest).is_ok_and(words::id),
        Some((b'q', rest)) => str::from_utf8(rest).is_ok_and(words::query),
        Some((b's', rest)) => bodies::subscriptions(rest),
        Some((b't', rest)) => str::from_utf8(rest).is_ok_and(words::topic),
        Some((b'u', rest)) => uploads::upload(rest),
        _ => false,
    }
}

pub fn tokens(input: &[u8]) -> bool {
    match input.split_first() {
        Some((b'a', rest)) => callback::answer(rest),
        Some((b'c', rest)) => tokens::signed_claims(rest),
        Some((b'd', rest)) => tokens::discovery(rest),
        Some((b'k', rest)) => tokens::key_set(rest),
        Some((b't', rest)) => str::from_utf8(rest).is_ok_and(tokens::token),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    #[test]
    fn each_seed_passes_its_checks_and_is_accepted_unless_its_name_says_refused() {
        for (target, check) in [("requests", super::requests as fn(&[u8]) -> bool), ("tokens", super::tokens)] {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(target);
            for seed in fs::read_dir(folder).expect("seeds") {
                let path = seed.expect("a seed").path();
                let is_good = !path.to_string_lossy().ends_with("refused");
                assert_eq!(check(&fs::read(&path).expect("a seed")), is_good, "{}", path.display());
            }
        }
    }
}
