//! `--rates`: a named pipe through which another program gives the link's rate, one on each line.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use qos_core::Rate;
use qos_sim::Error;

const LONGEST_LINE: usize = 256;

pub struct RatePipe {
    pipe: File,
    /// The start of a line whose end has not come yet.
    unfinished: Vec<u8>,
    pub latest: Option<Rate>,
}

impl RatePipe {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failure = |problem: String| Error::in_file(&path.display().to_string(), problem);
        if !path.metadata().is_ok_and(|file| file.file_type().is_fifo()) {
            return Err(failure("it is not a named pipe; make one with `mkfifo`".into()));
        }
        // As one of its writers, it never sees the pipe end.
        let pipe = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path);
        let pipe = pipe.map_err(|error| failure(error.to_string()))?;
        Ok(Self { pipe, unfinished: Vec::new(), latest: None })
    }

    /// The last whole line that has come since the call before.
    pub fn read(&mut self) -> Option<Result<Rate, String>> {
        let mut bytes = [0; 4096];
        let count = self.pipe.read(&mut bytes).ok()?;
        let mut last = None;
        for &byte in &bytes[..count] {
            match byte {
                b'\n' => {
                    last = Some(std::mem::take(&mut self.unfinished))
                        .filter(|line| !line.is_empty())
                        .or(last)
                }
                _ if self.unfinished.len() < LONGEST_LINE => self.unfinished.push(byte),
                _ => {}
            }
        }
        let rate = String::from_utf8_lossy(&last?).trim().parse::<Rate>();
        self.latest = rate.as_ref().ok().copied().or(self.latest);
        Some(rate.map_err(|error| format!("--rates: {error}")))
    }
}

impl AsFd for RatePipe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pipe.as_fd()
    }
}
