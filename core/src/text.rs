//! Text as people really save and send it.

use std::{borrow::Cow, io, path::Path};

use encoding_rs::{CoderResult, Decoder, Encoding, UTF_8};

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("charset {0} is unknown: use UTF-8")]
    UnknownCharset(String),
    #[error("line {line} is not valid UTF-8: save it as UTF-8, or with a byte-order mark")]
    NotUtf8 { line: usize },
    #[error("the text is marked as {0} but is not valid in it")]
    Mislabelled(&'static str),
}

/// Reads bytes by their byte-order mark, else by `charset`, else as UTF-8. Nothing is guessed or replaced.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, DecodeError> {
    let (encoding, bytes) = match (Encoding::for_bom(bytes), charset) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, None) => (UTF_8, bytes),
        (None, Some(label)) => {
            let encoding = Encoding::for_label_no_replacement(label.as_bytes());
            (encoding.ok_or_else(|| DecodeError::UnknownCharset(quoted(label)))?, bytes)
        }
    };
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        if encoding == UTF_8 {
            let valid = &bytes[..Encoding::utf8_valid_up_to(bytes)];
            DecodeError::NotUtf8 { line: valid.split(|byte| *byte == b'\n').count() }
        } else {
            DecodeError::Mislabelled(encoding.name())
        }
    })
}

/// Adds the next piece of a text that comes bit by bit to `text`. `None` is its end. Bytes that don't fit become U+FFFD.
pub fn decode_piece(decoder: &mut Decoder, piece: Option<&[u8]>, text: &mut String) {
    let mut bytes = piece.unwrap_or_default();
    loop {
        text.reserve(bytes.len() + 8);
        let (result, read, _) = decoder.decode_to_string(bytes, text, piece.is_none());
        if result == CoderResult::InputEmpty {
            return;
        }
        bytes = &bytes[read..];
    }
}

/// Reads a text file with LF for its line ends. The error names the file.
pub fn read_file(path: &Path) -> io::Result<String> {
    let text =
        std::fs::read(path).and_then(|bytes| decode(&bytes, None).map(Cow::into_owned).map_err(io::Error::other));
    text.map(|text| text.replace("\r\n", "\n"))
        .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

/// A user's text made fit for a message: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    let start = &text[..text.floor_char_boundary(80)];
    format!("{start:?}{}", if start.len() < text.len() { "…" } else { "" })
}

/// As much of a client's text as a log line takes.
pub fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(256)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_wins_over_the_charset() {
        assert_eq!(decode(b"\xEF\xBB\xBF\xC3\xA9", Some("latin1")).unwrap(), "é");
        assert_eq!(decode(b"\xFF\xFE\xE9\x00", None).unwrap(), "é");
        assert_eq!(decode(b"\xFE\xFF\x00\xE9", Some("utf-8")).unwrap(), "é");
        assert_eq!(decode(b"\xE9", Some("ISO-8859-1")).unwrap(), "é");
    }

    #[test]
    fn bytes_that_fit_nothing_name_their_line() {
        assert!(matches!(decode(b"a\nb\xE9", None), Err(DecodeError::NotUtf8 { line: 2 })));
        assert!(matches!(decode(b"\xFF\xFEa", None), Err(DecodeError::Mislabelled("UTF-16LE"))));
        assert!(matches!(decode(b"a", Some("klingon")), Err(DecodeError::UnknownCharset(_))));
    }
}
