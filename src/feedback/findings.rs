//! Where a statement's errors start, and what its estimates need. It holds no constant of the statement.

use bytemuck::{Pod, Zeroable};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::table::{Key, Record};
use crate::sample_store::links::Link;
use crate::sample_store::tune::Needs;

/// Enough for three errors and the needs of a join of thirty tables.
const ROOM: usize = 3000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Misestimate {
    pub relations: Vec<u32>,
    pub operation: String,
    pub clause: Option<String>,
    pub rows: f64,
    pub actual_rows: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Content {
    /// The worst comes first.
    pub errors: Vec<Misestimate>,
    tables: Vec<u32>,
    links: Vec<([u32; 2], Vec<[i16; 2]>)>,
}

impl Content {
    pub fn new(errors: Vec<Misestimate>, needs: &Needs) -> Self {
        let link = |link: &Link| (link.tables().map(Oid::to_u32), link.key.clone());
        Self {
            errors,
            tables: needs.tables.iter().map(|table| table.to_u32()).collect(),
            links: needs.links.iter().map(link).collect(),
        }
    }

    pub fn needs(&self) -> Needs {
        let link =
            |(tables, key): &([u32; 2], Vec<[i16; 2]>)| Link::new(tables.map(Oid::from), key);
        Needs {
            tables: self.tables.iter().copied().map(Oid::from).collect(),
            links: self.links.iter().map(link).collect(),
        }
    }

    /// What does not fit is left out, the least useful first.
    pub fn encode(mut self) -> Vec<u8> {
        loop {
            let bytes = serde_json::to_vec(&self).unwrap_or_default();
            if bytes.len() <= ROOM {
                return bytes;
            }
            let has_shrunk = (self.errors.len() > 1 && self.errors.pop().is_some())
                || halve(&mut self.links)
                || halve(&mut self.tables);
            if !has_shrunk {
                self.errors.clear();
            }
        }
    }
}

/// Whether it had anything.
fn halve<T>(list: &mut Vec<T>) -> bool {
    let length = list.len();
    list.truncate(length / 2);
    length > 0
}

/// It has its statement's key.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Finding {
    pub key: Key,
    pub last_seen: i64,
    /// The statement's, at that time.
    pub total_ms: f64,
    /// The database's count, at that time.
    pub repairs: u64,
    /// When the worker made the last thing that it lacked, if it has not been wrong since.
    pub repaired: i64,
    /// The counted runs that had an error, and those since the last that had none.
    pub wrong_runs: u32,
    pub right_runs: u32,
    length: u64,
    content: [u8; ROOM],
}

impl Record for Finding {
    const MOST: usize = 2048;

    /// By the order of magnitude of the milliseconds.
    fn worth(&self) -> (u8, i64) {
        (self.total_ms.max(1.0).log10() as u8, self.last_seen)
    }
}

impl Finding {
    pub fn content(&self) -> Content {
        let bytes = self.content.get(..self.length as usize).unwrap_or_default();
        serde_json::from_slice(bytes).unwrap_or_default()
    }

    /// It takes the result of [`Content::encode`].
    pub fn set_content(&mut self, bytes: &[u8]) {
        self.content[..bytes.len()].copy_from_slice(bytes);
        self.length = bytes.len() as u64;
    }
}
