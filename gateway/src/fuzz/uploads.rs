//! Uploads, beside a reading of the whole body at once.

use encoding_rs::UTF_8;

use crate::protocol::upload::{Fault, Parser, Uploaded};

const LIMIT: usize = 32;
/// Longer names are cut, and then refused.
const NAME: usize = 512;

/// `s` for an event stream or else lines, a byte for the packets' size, and then the body.
pub fn upload(input: &[u8]) -> bool {
    let [kind, size, body @ ..] = input else { return false };
    let is_stream = *kind == b's';
    let (events, outcome) = in_packets(is_stream, body, usize::from(size % 16) + 1);
    let at_once = in_packets(is_stream, body, usize::MAX);
    assert_eq!((&events, &outcome), (&at_once.0, &at_once.1));

    let text = UTF_8.decode(body).0.replace("\r\n", "\n").replace('\r', "\n");
    let (meant, unfinished, is_sound) =
        if is_stream { as_stream(&text) } else { (as_lines(&text), String::new(), true) };
    let fitting = meant.iter().take_while(|event| event.data.len() <= LIMIT).count();
    assert_eq!(events.len(), fitting);
    for (event, meant) in events.iter().zip(&meant) {
        assert!(event.data == meant.data && (event.name == meant.name || event.name.len() > NAME));
    }
    match outcome {
        Err(Fault::TooLarge) => assert!(fitting < meant.len() || unfinished.len() > LIMIT),
        _ => assert_eq!((fitting, outcome.is_ok()), (meant.len(), is_sound)),
    }
    outcome.is_ok()
}

fn in_packets(is_stream: bool, body: &[u8], size: usize) -> (Vec<Uploaded>, Result<(), Fault>) {
    let (mut parser, mut events) = (Parser::new(is_stream, UTF_8, LIMIT), Vec::new());
    let outcome = body.chunks(size).map(Some).chain([None]).try_for_each(|packet| {
        parser.push(packet);
        while let Some(event) = parser.next()? {
            events.push(event);
        }
        assert!(parser.held() < 3 * NAME);
        Ok(())
    });
    (events, outcome)
}

fn as_lines(text: &str) -> Vec<Uploaded> {
    text.split_terminator('\n').map(|line| Uploaded { data: line.to_owned(), ..Uploaded::default() }).collect()
}

/// The events up to the first fault, the data that it left unfinished, and whether there was no fault.
fn as_stream(text: &str) -> (Vec<Uploaded>, String, bool) {
    let (mut events, mut name, mut data) = (Vec::new(), "", Vec::new());
    let is_whole = text.is_empty() || text.ends_with('\n');
    for line in text.split('\n') {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "event" => name = value,
            "data" => data.push(value),
            _ if line.is_empty() => {
                let event = || Uploaded { name: name.to_owned(), data: data.join("\n"), reach: None };
                events.extend((!data.is_empty()).then(event));
                (name, data) = ("", Vec::new());
            }
            _ if field.chars().all(|character| character.is_ascii_alphanumeric() || "-_".contains(character)) => {}
            _ => return (events, data.join("\n"), false),
        }
    }
    (events, data.join("\n"), is_whole)
}
