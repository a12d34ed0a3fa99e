//! SQL as the parser gets it, with the way back to the text that the user gave.

use std::ffi::{CStr, CString};
use std::ops::Range;

use pgrx::pg_sys::Oid;

use crate::pg::error::Error;
use crate::pg::text;

/// Bytes of a text, and what takes their place.
pub type Edit = (Range<usize>, Vec<u8>);

#[derive(Clone)]
pub struct Source {
    given: CString,
    text: CString,
    /// For each byte of `text` and for its end, the byte of `given` that it comes from.
    origins: Vec<usize>,
    /// The types of `$1` and so on. The server infers any that is invalid or missing.
    pub types: Vec<Oid>,
    /// What a predicate calls its relation.
    pub alias: Option<CString>,
    /// The likely cause, for a text that is known to fail.
    pub hint: Option<String>,
}

impl Source {
    pub fn new(given: &CStr) -> Self {
        Self {
            given: given.to_owned(),
            text: given.to_owned(),
            origins: (0..=given.count_bytes()).collect(),
            types: Vec::new(),
            alias: None,
            hint: None,
        }
    }

    pub fn given(&self) -> &CStr {
        &self.given
    }

    pub fn text(&self) -> &CStr {
        &self.text
    }

    pub fn bytes(&self) -> &[u8] {
        self.text.to_bytes()
    }

    /// The edits are in order and do not overlap. New bytes come from where the old ones began.
    #[must_use]
    pub fn edited(&self, edits: impl IntoIterator<Item = Edit>) -> Self {
        let (mut text, mut origins, mut done) = (Vec::new(), Vec::new(), 0);
        for (old, new) in edits {
            text.extend(&self.bytes()[done..old.start]);
            origins.extend(&self.origins[done..old.start]);
            text.extend(new);
            origins.resize(text.len(), self.origins[old.start]);
            done = old.end;
        }
        text.extend(&self.bytes()[done..]);
        origins.extend(&self.origins[done..]);
        Self {
            text: CString::new(text).unwrap_or_default(),
            origins,
            ..self.clone()
        }
    }

    /// The byte of the user's text that a byte of this one comes from.
    pub fn origin(&self, offset: usize) -> usize {
        self.origins[offset]
    }

    /// The same as a character, counted from 1.
    pub fn place(&self, offset: usize) -> usize {
        text::characters(&self.given.to_bytes()[..self.origin(offset)]).count() + 1
    }

    /// What the user wrote for a token.
    pub fn written(&self, token: &Range<usize>) -> String {
        let (start, last) = (self.origin(token.start), self.origin(token.end - 1));
        let end = self.origins[token.end..].iter().find(|next| **next > last);
        let bytes = &self.given.to_bytes()[start..*end.unwrap_or(&start)];
        text::from_server(&CString::new(bytes).unwrap_or_default())
    }

    /// The byte of this text at which an error in it points.
    pub fn offset(&self, error: &Error) -> Option<usize> {
        Some(text::offset_of(self.bytes(), error.position()?))
    }

    /// Makes an error in this text point into the user's.
    pub(super) fn blame(&self, mut error: Error) -> Error {
        if let Some(offset) = self.offset(&error) {
            error = error.at(self.place(offset));
        }
        match &self.hint {
            Some(hint) if !error.is_interruption() => error.hint(hint),
            _ => error,
        }
        .within(&self.given)
    }
}
