//! Cuts the input into the pieces that a run's offsets count. No I/O.

use encoding_rs::{Decoder, UTF_8};
use tidegate_core::text::decode_piece;

/// A longer line becomes several, and a longer event of an event stream ends the run. No channel takes larger events.
const LONGEST: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Lines,
    /// An event stream. Its lines are passed on as they are, for the gateway to judge.
    Events,
    /// `split=none`.
    Text,
}

#[derive(Debug, PartialEq)]
pub struct Piece {
    pub text: String,
    /// What it adds to the run's offset.
    pub count: u64,
}

impl Piece {
    /// Lines go as an event stream too, since only that has comments, which start a run that has no event yet.
    pub fn write(&self, format: Format, body: &mut String) {
        match format {
            Format::Lines => body.extend(["data: ", &self.text, "\n\n"]),
            Format::Events | Format::Text => *body += &self.text,
        }
    }

    /// Makes lines of at most `most` bytes of a line.
    pub fn fold(&self, most: usize) -> impl Iterator<Item = Self> {
        let mut rest = Some(&*self.text);
        std::iter::from_fn(move || {
            let text = rest?;
            let (line, after) = text.split_at(text.floor_char_boundary(most.max(4)));
            rest = Some(after).filter(|after| !after.is_empty());
            Some(Self { text: line.to_owned(), count: 1 })
        })
    }
}

pub struct Cutter {
    format: Format,
    /// A byte-order mark chooses the encoding. Bytes that don't fit it become U+FFFD.
    decoder: Decoder,
    /// The unfinished line, after the whole lines of an unfinished event.
    open: String,
    line_start: usize,
    has_data: bool,
    after_cr: bool,
}

impl Cutter {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            decoder: UTF_8.new_decoder(),
            open: String::new(),
            line_start: 0,
            has_data: false,
            after_cr: false,
        }
    }

    /// `None` is the input's end.
    pub fn cut(&mut self, bytes: Option<&[u8]>) -> Vec<Piece> {
        let (mut text, mut pieces) = (String::new(), Vec::new());
        decode_piece(&mut self.decoder, bytes, &mut text);
        if self.format == Format::Text {
            text.shrink_to_fit();
            return Vec::from_iter((!text.is_empty()).then_some(Piece { count: text.len() as u64, text }));
        }
        for part in text.split_inclusive(['\r', '\n']) {
            if std::mem::replace(&mut self.after_cr, part.ends_with('\r')) && part == "\n" {
                continue;
            }
            let line = part.strip_suffix(['\r', '\n']);
            self.open += line.unwrap_or(part);
            let is_whole = line.is_some() && (self.format == Format::Lines || self.end_line_of_event());
            if is_whole || self.open.len() > LONGEST {
                pieces.push(self.take());
            }
        }
        if bytes.is_none() && !self.open.is_empty() {
            pieces.push(self.take());
        }
        pieces
    }

    /// Tells whether the line has ended its event.
    fn end_line_of_event(&mut self) -> bool {
        let line = &self.open[self.line_start..];
        let is_empty = line.is_empty();
        self.has_data |= line == "data" || line.starts_with("data:");
        self.open.push('\n');
        self.line_start = self.open.len();
        is_empty
    }

    fn take(&mut self) -> Piece {
        let count = (self.format == Format::Lines || std::mem::take(&mut self.has_data)).into();
        self.line_start = 0;
        Piece { text: std::mem::take(&mut self.open), count }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In reads of every size.
    fn expect(format: Format, input: &[u8], expected: &[(&str, u64)]) {
        for size in 1..=input.len() {
            let mut cutter = Cutter::new(format);
            let pieces = Vec::from_iter(input.chunks(size).map(Some).chain([None]).flat_map(|bytes| cutter.cut(bytes)));
            assert_eq!(Vec::from_iter(pieces.iter().map(|piece| (&*piece.text, piece.count))), expected, "{size}");
        }
    }

    #[test]
    fn lines_are_read_however_they_were_saved() {
        let utf16: Vec<_> = "\u{feff}a\r\n\r\né\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for input in ["a\n\né".as_bytes(), "\u{feff}a\r\ré\r".as_bytes(), &utf16] {
            expect(Format::Lines, input, &[("a", 1), ("", 1), ("é", 1)]);
        }
    }

    #[test]
    fn only_a_block_with_data_counts_as_an_event_and_an_unfinished_one_is_passed_on() {
        let input = b": hi\r\n\r\nevent: a\r\ndata\r\n\r\ndata-x: 1\n\ndata: 2\ndata: h";
        let blocks = [(": hi\n\n", 0), ("event: a\ndata\n\n", 1), ("data-x: 1\n\n", 0), ("data: 2\ndata: h", 1)];
        expect(Format::Events, input, &blocks);
    }

    #[test]
    fn a_line_is_folded_between_characters() {
        let line = Piece { text: "ab€€c".to_owned(), count: 1 };
        assert_eq!(Vec::from_iter(line.fold(4).map(|line| line.text)), ["ab", "€", "€c"]);
    }
}
