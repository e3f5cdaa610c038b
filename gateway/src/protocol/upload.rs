//! Cuts an upload into events, the same however it was cut into packets.

use encoding_rs::{Decoder, Encoding};
use tidegate_core::text;

use super::run::is_word_byte;

/// The most that a line has besides its value.
const FIELD: usize = "event: ".len();
/// The longest name, and room for the spaces around it.
const NAME: usize = 512;

#[derive(Debug, Default, PartialEq)]
pub struct Uploaded {
    /// Empty for none.
    pub name: String,
    pub data: String,
    /// With `split=none`, how many bytes the run has with this event.
    pub reach: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Fault {
    TooLarge,
    /// The field name on this line of an event stream has this character. Some upstreams report a failure that way, as
    /// bare JSON. A browser would pass over the line.
    NoField {
        line: u64,
        character: char,
    },
    EndsInsideALine,
    /// A run with `split=none` begins with the byte-order mark of UTF-16.
    NotUtf8,
}

/// Holds at most one line and one event, each of the limit's size.
pub struct Parser {
    decoder: Decoder,
    /// By the WHATWG's rules for an event stream. Otherwise each line is an event.
    is_stream: bool,
    limit: usize,
    /// Decoded, and from `read` on not yet parsed.
    text: String,
    read: usize,
    line: String,
    /// Counts the lines that have ended.
    lines: u64,
    /// The line has had its colon.
    is_past_field: bool,
    after_cr: bool,
    is_over: bool,
    name: String,
    data: Option<String>,
}

impl Parser {
    /// A byte-order mark wins over `encoding`. Bytes that don't fit become U+FFFD, as they do in a browser.
    pub fn new(is_stream: bool, encoding: &'static Encoding, limit: usize) -> Self {
        let (text, line, name) = Default::default();
        Self {
            decoder: encoding.new_decoder(),
            is_stream,
            limit,
            text,
            read: 0,
            line,
            lines: 0,
            is_past_field: false,
            after_cr: false,
            is_over: false,
            name,
            data: None,
        }
    }

    /// Call once [`next`](Self::next) has no more. `None` is the body's end.
    pub fn push(&mut self, piece: Option<&[u8]>) {
        text::decode_piece(&mut self.decoder, piece, &mut self.text);
        self.is_over = piece.is_none();
    }

    pub fn next(&mut self) -> Result<Option<Uploaded>, Fault> {
        while self.read < self.text.len() {
            if std::mem::take(&mut self.after_cr) && self.text.as_bytes()[self.read] == b'\n' {
                self.read += 1;
                continue;
            }
            let rest = &self.text[self.read..];
            let end = memchr::memchr2(b'\r', b'\n', rest.as_bytes());
            let part = &rest[..end.unwrap_or(rest.len())];
            if self.is_stream && !self.is_past_field {
                match part.chars().find(|character| !u8::try_from(*character).is_ok_and(is_word_byte)) {
                    Some(':') => self.is_past_field = true,
                    Some(character) => return Err(Fault::NoField { line: self.lines + 1, character }),
                    None => {}
                }
            }
            // What is past the limit either fails the event below, or is of a field that is dropped.
            let room = (self.limit.max(NAME) + FIELD + 1).saturating_sub(self.line.len());
            self.line.push_str(&part[..part.ceil_char_boundary(room)]);
            self.read += part.len() + usize::from(end.is_some());
            self.after_cr = end.is_some_and(|end| rest.as_bytes()[end] == b'\r');
            self.check_size()?;
            if let Some(event) = end.and_then(|_| self.take_line()) {
                return Ok(Some(event));
            }
        }
        (self.text, self.read) = (String::new(), 0);
        match (self.is_over, self.is_stream, self.line.is_empty()) {
            (true, true, false) => Err(Fault::EndsInsideALine),
            // The body's end stands for an event's empty line, or for the end of a line of text.
            (true, true, true) | (true, false, false) => Ok(self.take_line()),
            _ => Ok(None),
        }
    }

    fn field(line: &str) -> (&str, &str) {
        line.split_once(':').map_or((line, ""), |(field, value)| (field, value.strip_prefix(' ').unwrap_or(value)))
    }

    fn check_size(&self) -> Result<(), Fault> {
        let size = match Self::field(&self.line) {
            _ if !self.is_stream => self.line.len(),
            ("data", value) if self.line != "data" => self.data.as_ref().map_or(0, |data| data.len() + 1) + value.len(),
            _ => self.data.as_ref().map_or(0, String::len),
        };
        if size > self.limit { Err(Fault::TooLarge) } else { Ok(()) }
    }

    fn take_line(&mut self) -> Option<Uploaded> {
        let line = std::mem::take(&mut self.line);
        (self.lines, self.is_past_field) = (self.lines + 1, false);
        match Self::field(&line) {
            _ if !self.is_stream => return Some(Uploaded { data: line, ..Uploaded::default() }),
            _ if line.is_empty() => {
                return Some(Uploaded { name: std::mem::take(&mut self.name), data: self.data.take()?, reach: None });
            }
            ("event", name) => self.name = name.to_owned(),
            ("data", value) => match &mut self.data {
                Some(data) => data.extend(["\n", value]),
                None => self.data = Some(value.to_owned()),
            },
            _ => {}
        }
        None
    }

    /// The bytes that it holds.
    pub fn held(&self) -> usize {
        self.text.len() + self.line.len() + self.name.len() + self.data.as_ref().map_or(0, String::len)
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::UTF_8;

    use super::{Fault::*, *};

    fn parse(is_stream: bool, limit: usize, pieces: &[&[u8]]) -> Result<Vec<(String, String)>, Fault> {
        let (mut parser, mut events) = (Parser::new(is_stream, UTF_8, limit), Vec::new());
        for piece in pieces.iter().copied().map(Some).chain([None]) {
            parser.push(piece);
            while let Some(Uploaded { name, data, .. }) = parser.next()? {
                events.push((name, data));
            }
            assert!(parser.held() < 3 * (limit.max(NAME) + 16));
        }
        Ok(events)
    }

    /// In one piece, in single bytes, and in two at every place.
    fn expect(is_stream: bool, limit: usize, body: &[u8], expected: Result<&[(&str, &str)], Fault>) {
        let expected =
            expected.map(|events| events.iter().map(|(name, data)| (name.to_string(), data.to_string())).collect());
        assert_eq!(parse(is_stream, limit, &body.chunks(1).collect::<Vec<_>>()), expected);
        for cut in 0..=body.len() {
            assert_eq!(parse(is_stream, limit, &[&body[..cut], &body[cut..]]), expected, "cut at {cut}");
        }
    }

    #[test]
    fn an_event_stream_is_read_by_the_standards_rules() {
        let body = "\u{feff}data:a\r\rid: 7\nretry: 1\n: note\nevent: x\n\ndata\n\nevent:y\r\ndata:  é\r\ndata: \u{feff}\r\n\r\n\
            Data: no\nX-own_1: no\n:{}\n\n";
        expect(true, 99, body.as_bytes(), Ok(&[("", "a"), ("", ""), ("y", " é\n\u{feff}")]));
    }

    #[test]
    fn a_last_event_needs_whole_lines_and_no_empty_one() {
        for body in ["data: 1\n\ndata: 2\n", "data: 1\r\rdata: 2\r", "data: 1\n\ndata: 2\r\n: bye\n"] {
            expect(true, 99, body.as_bytes(), Ok(&[("", "1"), ("", "2")]));
        }
        for body in ["data: 1\n\ndata: 2", "data: 1\nda", "data: 1\n\nevent: x", "data: 1\n\n: bye"] {
            expect(true, 99, body.as_bytes(), Err(EndsInsideALine));
        }
    }

    #[test]
    fn a_line_that_is_no_field_is_a_fault() {
        let long = format!("{}!", "x".repeat(900));
        let lines = [(r#"{"error":{"code":503}}"#, '{'), ("Bad Gateway", ' '), ("data : x", ' '), ("é: x", 'é')];
        for (text, character) in lines.into_iter().chain([(&*long, '!')]) {
            for end in ["\n", ""] {
                let body = format!("data: a\r\n\r\n{text}{end}");
                expect(true, 99, body.as_bytes(), Err(NoField { line: 3, character }));
            }
        }
    }

    #[test]
    fn lines_are_read_however_they_were_saved() {
        let lines = [("", "a"), ("", ""), ("", "data: é")];
        let utf16: Vec<_> = "\u{feff}a\r\n\r\ndata: é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for body in ["a\n\ndata: é".as_bytes(), "\u{feff}a\r\rdata: é\r".as_bytes(), &utf16] {
            expect(false, 99, body, Ok(&lines));
        }
        expect(false, 99, b"caf\xe9", Ok(&[("", "caf\u{fffd}")]));
    }

    #[test]
    fn only_data_counts_toward_the_limit_and_nothing_else_is_held() {
        let ignored = format!(": {0}\nid: {0}\ndata: 12\ndata: 45\n\n", "x".repeat(2000));
        expect(true, 5, ignored.as_bytes(), Ok(&[("", "12\n45")]));
        for body in ["data: 12\ndata: 456\n\n", "data: 123456", "data: 12345\ndata\n\n"] {
            expect(true, 5, body.as_bytes(), Err(TooLarge));
        }
        expect(false, 5, b"12345\n123456\n", Err(TooLarge));
    }
}
