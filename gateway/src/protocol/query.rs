//! A request's parameters, however a library spells their names.
//!
//! A name that went unrecognised would be ignored, and its request served as if it had asked for less: from the latest
//! event, or for every topic.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::protocol::refusal::{Kind, Refusal};

/// Unknown parameters are ignored, whatever they hold.
#[derive(Clone, Copy)]
pub struct Query<'a>(pub &'a str);

/// How a key stands to a parameter's name.
#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    Another,
    Same,
    /// As `topics`, whose value may be meant as a whole list.
    Plural,
    /// The name, and then something that has no one meaning, as in `topic[eu]`.
    Garbled,
}

fn spelling(key: &str, name: &str) -> Spelling {
    // Other software in front of us has tokens too, and a missing one is never overlooked.
    if key == name || name == "token" {
        return if key == name { Spelling::Same } else { Spelling::Another };
    }
    let key = percent_decode_str(key).decode_utf8_lossy();
    // What is left of `&amp;`, and of a doubled `?`.
    let key = key.trim_start_matches("amp;").trim_matches(['?', '+', ' ']);
    let end = key.find(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_');
    let (word, tail) = key.split_at(end.unwrap_or(key.len()));
    let is = |spelling: &str| word.eq_ignore_ascii_case(spelling);
    let bare = match name {
        _ if is(name) => Spelling::Same,
        "lastEventId" if is("last-event-id") || is("last_event_id") || is("evs_last_event_id") => Spelling::Same,
        "topic" if is("topics") => Spelling::Plural,
        "event" if is("events") => Spelling::Plural,
        _ => return Spelling::Another,
    };
    let is_index = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    match tail.split_at_checked(1) {
        None if tail.is_empty() => bare,
        Some(("[", rest)) if rest.strip_suffix(']').is_some_and(is_index) => Spelling::Same,
        Some((".", rest)) if !rest.is_empty() && is_index(rest) => Spelling::Same,
        Some(("[" | "=" | "%", _)) => Spelling::Garbled,
        _ => Spelling::Another,
    }
}

impl<'a> Query<'a> {
    fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.0.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// The values under this very key, still percent-encoded.
    pub fn as_written(&self, name: &'static str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.pairs().filter(move |(key, _)| *key == name).map(|(_, value)| value)
    }

    /// Its refusals repeat no key: one that was encoded whole may hold a token.
    pub fn all(&self, name: &'static str) -> impl Iterator<Item = Result<Cow<'a, str>, Refusal>> + use<'a> {
        let refuse = move |fault| Kind::BadRequest.because(format_args!("the parameter {name} {fault}"));
        self.pairs().filter_map(move |(key, value)| {
            let text = || decode(value).ok_or_else(|| refuse("is not valid UTF-8"));
            Some(match spelling(key, name) {
                Spelling::Another => return None,
                Spelling::Same => text(),
                Spelling::Plural => text().and_then(|text| match text.contains([',', '|']) || text.starts_with('[') {
                    true => Err(refuse("takes no list as its value: repeat it for each item")),
                    false => Ok(text),
                }),
                Spelling::Garbled => Err(refuse("is nested or encoded twice: write it as NAME=VALUE")),
            })
        })
    }

    /// An empty value counts as none. Polyfills append to a URL that may have one already, so the last wins.
    pub fn last(&self, name: &'static str) -> Result<Option<Cow<'a, str>>, Refusal> {
        self.all(name).filter(|value| !value.as_ref().is_ok_and(|value| value.is_empty())).last().transpose()
    }

    /// For a parameter where choosing among several would lose something.
    pub fn only(&self, name: &'static str) -> Result<Option<Cow<'a, str>>, Refusal> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (first, None) => Ok(first.transpose()?.filter(|value| !value.is_empty())),
            _ => Err(Kind::BadRequest.because(format_args!("an event has one {name}, and several were given"))),
        }
    }
}

fn decode(value: &str) -> Option<Cow<'_, str>> {
    match value.contains('+') {
        true => percent_decode_str(&value.replace('+', " ")).decode_utf8().ok().map(|text| text.into_owned().into()),
        false => percent_decode_str(value).decode_utf8().ok(),
    }
}
