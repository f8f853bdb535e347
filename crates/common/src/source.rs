//! Where input comes from: a file or standard input, gzipped or not.

use std::fmt::{self, Display, Formatter};
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use flate2::read::MultiGzDecoder;
use flowme_model::limits;

use crate::failure::{bad_input, unreadable};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A path from the command line, where `-` is standard input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source(PathBuf);

impl Source {
    pub fn is_stdin(&self) -> bool {
        self.0 == Path::new("-")
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The size, if this is a plain file, which can be read more than once.
    pub fn file_size(&self) -> Option<u64> {
        self.0.metadata().ok().filter(|file| file.is_file() && !self.is_stdin()).map(|file| file.len())
    }

    /// The size of the content, if this is a plain file that is not compressed.
    pub fn content_size(&self) -> Option<u64> {
        let size = self.file_size()?;
        let (is_gzip, _) = starts_with(File::open(&self.0).ok()?, &GZIP_MAGIC).ok()?;
        (!is_gzip).then_some(size)
    }

    /// The file's name without `.gz`.
    pub fn inner_name(&self) -> &Path {
        match self.0.file_stem() {
            _ if self.is_stdin() => Path::new("stdin"),
            Some(stem) if self.0.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz")) => {
                Path::new(stem)
            }
            _ => &self.0,
        }
    }

    /// The name that the file gives to what it holds.
    pub fn stem(&self) -> String {
        self.inner_name().file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The content, decompressed.
    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        let raw: Box<dyn Read> = if self.is_stdin() { Box::new(io::stdin()) } else { Box::new(File::open(&self.0)?) };
        let (is_gzip, whole) = starts_with(raw, &GZIP_MAGIC)?;
        Ok(if is_gzip { Box::new(MultiGzDecoder::new(whole)) } else { Box::new(whole) })
    }
}

/// Whether content starts with `magic`, and the content from its start. One `read` may give fewer bytes than that.
pub fn starts_with<R: Read>(mut content: R, magic: &[u8]) -> io::Result<(bool, impl Read + use<R>)> {
    let mut start = Vec::new();
    content.by_ref().take(magic.len() as u64).read_to_end(&mut start)?;
    Ok((start == magic, Cursor::new(start).chain(content)))
}

impl From<std::ffi::OsString> for Source {
    fn from(path: std::ffi::OsString) -> Self {
        Self(path.into())
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.is_stdin() { f.write_str("standard input") } else { self.0.display().fmt(f) }
    }
}

/// A second reader of standard input would find it empty, and take that for the content.
pub fn check_one_stdin<'a>(sources: impl IntoIterator<Item = &'a Source>) -> Result<()> {
    match sources.into_iter().filter(|source| source.is_stdin()).count() {
        0 | 1 => Ok(()),
        _ => Err(bad_input("only one input can be `-`, standard input")),
    }
}

pub fn read_bytes(source: &Source) -> Result<Vec<u8>> {
    let limit = limits::FILE_BYTES as u64;
    let size = source.file_size().unwrap_or(0);
    let mut bytes = Vec::new();
    if size <= limit {
        bytes.reserve(size as usize + 1);
        let read = source.open().and_then(|content| content.take(limit + 1).read_to_end(&mut bytes));
        read.map_err(|error| unreadable(&source.to_string(), &error))?;
    }
    if size.max(bytes.len() as u64) > limit {
        return Err(bad_input(format!("{source} holds more than the limit of {} MiB, decompressed", limit >> 20)));
    }
    Ok(bytes)
}
