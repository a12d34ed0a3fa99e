//! A file of `sample_store/shared.rs` as memory, which the kernel shares among backends.

use std::fs::File;
use std::io;

use memmap2::{MmapMut, MmapOptions};

pub struct Mapping(MmapMut);

impl Mapping {
    /// It is copied on write, so a function that scribbles on its argument neither crashes nor
    /// reaches another backend.
    pub fn of(file: &File) -> io::Result<Self> {
        // SAFETY: those files are never truncated, and no byte of them is given another value.
        unsafe { MmapOptions::new().map_copy(file) }.map(Self)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}
