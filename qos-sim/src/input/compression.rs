//! Unpacking an input as it is read.

use std::io::{self, BufRead, BufReader, Read};

use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use lz4_flex::frame::FrameDecoder;
use qos_scenario::text::{Stream, peek};

/// A file's header says how much memory it needs. `xz -9` and `zstd --ultra` ask for less than this.
const MOST_MEMORY_LOG2: u32 = 28;

/// The first bytes of the content, and the content.
pub(super) fn unpack(stream: Stream<'_>) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let (magic, stream) = peek(stream, 4)?;
    let unpacked: Stream<'_> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(stream)),
        // The second is a frame to be skipped, with which `pzstd` begins.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let mut decoder = zstd::Decoder::new(stream)?;
            decoder.window_log_max(MOST_MEMORY_LOG2)?;
            Box::new(decoder)
        }
        [0xfd, b'7', b'z', b'X'] => {
            use liblzma::stream::{CONCATENATED, Stream};
            let state = Stream::new_stream_decoder(1 << MOST_MEMORY_LOG2, CONCATENATED)?;
            Box::new(XzDecoder::new_stream(stream, state))
        }
        [0x04, 0x22, 0x4d, 0x18] | [0x02, 0x21, 0x4c, 0x18] => {
            Box::new(Lz4Frames(FrameDecoder::new(BufReader::new(stream))))
        }
        [] => return Err(io::Error::other("it is empty")),
        [b'B', b'Z', b'h', _] => {
            let advice = "bzip2 is not read; unpack it into a pipe, and give `-` as the input";
            return Err(io::Error::other(advice));
        }
        [b'P', b'K', 3, 4] => {
            let advice = "it is a zip archive or a workbook; unpack it, or save the sheet as CSV";
            return Err(io::Error::other(advice));
        }
        _ => return Ok((magic, stream)),
    };
    peek(Box::new(BufReader::new(unpacked)), 4)
}

/// The decoder stops after each frame, and files that were joined have several.
struct Lz4Frames<R: BufRead>(FrameDecoder<R>);

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer)? {
                0 if !buffer.is_empty() && !self.0.get_mut().fill_buf()?.is_empty() => {}
                read => return Ok(read),
            }
        }
    }
}
