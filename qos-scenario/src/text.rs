//! Text as editors and spreadsheets save it.

use std::borrow::Cow;
use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use unicode_normalization::UnicodeNormalization;

const MAX_FILE_BYTES: u64 = 64 << 20;

pub const CSV_SEPARATORS: [u8; 4] = *b",;\t|";

pub const NOT_UNICODE: &str =
    "it is not Unicode, and was read as Windows-1252; if its names look wrong, save it as UTF-8";

pub type Stream<'a> = Box<dyn Read + 'a>;

/// The first `count` bytes of a stream, and the whole stream again.
pub fn peek(mut stream: Stream<'_>, count: u64) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    stream.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// Turns UTF-16 into UTF-8, drops a byte-order mark, and ends every line with one `\n`.
pub fn plain_lines(stream: Stream<'_>) -> io::Result<Stream<'_>> {
    let (start, stream) = peek(stream, 4)?;
    // Without a mark, UTF-16 shows in the zero bytes of its first letters.
    let unmarked = match start[..] {
        [1..=127, 0, 1..=127, 0] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
    Ok(Box::new(LineEnds { inner: decoder.build(stream), after_return: false }))
}

struct LineEnds<R> {
    inner: R,
    after_return: bool,
}

impl<R: Read> Read for LineEnds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (read, mut kept) = (self.inner.read(buffer)?, 0);
            for at in 0..read {
                let byte = buffer[at];
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += usize::from(!(byte == b'\n' && self.after_return));
                self.after_return = byte == b'\r';
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}

/// Reads UTF-8, and any byte that is not part of it as Windows-1252.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(bytes).map(Cow::Borrowed).unwrap_or_else(|_| {
        let chunks = bytes.utf8_chunks().flat_map(|chunk| {
            [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
        });
        Cow::Owned(chunks.collect())
    })
}

/// A whole file of text, and any warning about it. `if_binary` is the error if it is no text.
pub(crate) fn read_text(
    source: impl Read,
    if_binary: &str,
) -> io::Result<(String, Option<&'static str>)> {
    let mut bytes = Vec::new();
    plain_lines(Box::new(source))?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    let problem = if bytes.len() as u64 > MAX_FILE_BYTES {
        "it is past the limit of 64 MiB for a scenario or a list"
    } else if bytes.contains(&0) {
        if_binary
    } else {
        // Text copied from a web page brings no-break spaces.
        let text = decode(&bytes).replace('\u{a0}', " ");
        return Ok((text, std::str::from_utf8(&bytes).is_err().then_some(NOT_UNICODE)));
    };
    Err(io::Error::other(problem))
}

/// The cells of one line of CSV.
pub fn csv_cells(line: &[u8], separator: u8) -> Vec<String> {
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).delimiter(separator).from_reader(line);
    let record = reader.byte_records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|cell| unquoted(&decode(cell)).into()).collect()
}

/// A space after the separator hides a quote from the CSV reader.
pub fn unquoted(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell).trim()
}

/// A name without what people do not see as a difference: case, outer spaces, Unicode forms.
pub fn folded(name: &str) -> String {
    name.trim().nfkc().flat_map(char::to_lowercase).collect()
}

/// Users' text for a terminal: control characters and changes of direction are spelt out.
#[doc(hidden)]
pub fn printable(text: &str) -> String {
    let is_hidden = |letter: char| {
        letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let mut printable = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_hidden(letter) {
            printable.extend(letter.escape_default());
        } else {
            printable.push(letter);
        }
    }
    printable
}
