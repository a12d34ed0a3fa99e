//! A file of `sample_store/shared.rs` as memory, which the kernel shares among backends.

use std::fs::File;
use std::io;

use memmap2::Mmap;

pub struct Mapping(Mmap);

impl Mapping {
    /// It is read-only, since the kernel would count a writable one once for each backend.
    pub fn of(file: &File) -> io::Result<Self> {
        // SAFETY: those files are never truncated, and no byte of them is given another value.
        unsafe { Mmap::map(file) }.map(Self)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}
