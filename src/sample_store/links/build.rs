//! Makes one direction of a link: for each row of one table's sample, its matches in the other.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::definition::Link;
use super::matches::{self, Tally, Wanted};
use crate::estimate::SampledColumn;
use crate::pg::datum::hasher::Hasher;
use crate::pg::datum::{CachedValues, Typed};
use crate::pg::error::{Code, Error};
use crate::pg::store::Patience;
use crate::pg::{catalog, guard, tables};
use crate::sample::{
    FORMAT, Header, KEYS, Layout, MOST_KNOWN, Matches, PlainColumn, Reach, Segment,
};
use crate::sample_store::draw::{self, Drawn};
use crate::sample_store::loaded::Loaded;
use crate::sample_store::reservoir::Reservoir;
use crate::sample_store::settings::{Definition, Settings};
use crate::sample_store::{linked, state};

/// The matches that are stored at most, beyond one for each key. A choice, which bounds the memory.
const MOST_ROOM: usize = 100_000;

/// One key in so many keeps a few matches however little room there is, which shows how alike the
/// matches of a key are. Choices.
const FAVOURED_ONE_IN: usize = 16;
const FAVOURED_MATCHES: usize = 3;

/// How the key's columns are hashed in each table, or why they cannot be compared.
pub fn hashers(link: &Link) -> Result<[Vec<Hasher>; 2], Error> {
    let types = link.tables().map(tables::column_types);
    let both = |pair: &[i16; 2]| {
        let [a, b] = [0, 1].map(|end| {
            let own = types[end].get((pair[end] as usize).wrapping_sub(1));
            own.copied().flatten().unwrap_or_default().map(Oid::from)
        });
        let is_bytewise =
            |collation| collation == Oid::INVALID || catalog::is_deterministic(collation);
        let found = Hasher::of(a[0], a[1]).zip(Hasher::of(b[0], b[1]));
        let agree = a[1] == b[1] || (is_bytewise(a[1]) && is_bytewise(b[1]));
        found
            .filter(|(a, b)| a.line == b.line && agree)
            .ok_or_else(|| {
                let [first, second] = [a[0], b[0]].map(catalog::type_label);
                let message =
                    format!("cannot link a column of type {first} with one of type {second}");
                Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message)
                    .detail("A hash join cannot compare them as they are, in their collations.")
            })
    };
    let all: Result<(Vec<_>, Vec<_>), Error> = link.key.iter().map(both).collect();
    all.map(Into::into)
}

fn unfit(table: Oid, why: &str) -> ! {
    let message = format!("the sample of {} {why}", catalog::relation_label(table));
    Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
        .hint("Take it anew with selectivity_create_sample(), with the columns of the link.")
        .raise()
}

/// As many matches for each key as there is room for, and one at least.
fn most_for_a_key(tallies: &[Tally], room: usize) -> usize {
    let total = |most: usize| {
        tallies
            .iter()
            .map(|tally| tally.chosen.len().min(most))
            .sum::<usize>()
    };
    Vec::from_iter(1..=MOST_KNOWN)
        .partition_point(|most| total(*most) <= room)
        .max(1)
}

/// A table's sample, with the key's columns.
struct Keyed {
    sample: Rc<Loaded>,
    columns: Vec<Rc<CachedValues>>,
}

impl Keyed {
    fn of(link: &Link, end: usize) -> Self {
        let table = link.tables()[end];
        let sample = Loaded::of(table, Patience::Wait).and_then(Result::ok);
        let sample = sample.filter(|sample| sample.damage().is_none());
        let sample = sample.unwrap_or_else(|| unfit(table, "is set aside"));
        let columns: Option<Vec<_>> = link
            .key
            .iter()
            .map(|pair| Some(sample.column(pair[end])?.0))
            .collect();
        Self {
            columns: columns.unwrap_or_else(|| unfit(table, "lacks a column")),
            sample,
        }
    }

    fn values(&self, row: usize) -> impl Iterator<Item = Option<Typed<'_>>> {
        (self.columns.iter())
            .map(move |column| Some(column.get(column.codes().get(row).checked_sub(1)?)))
    }

    /// For each row, unless its key has a NULL.
    fn hashes(&self, hashers: &[Hasher]) -> Vec<Option<u64>> {
        let hash = |row: usize| {
            guard::check_for_interrupts();
            matches::hash(hashers, self.values(row))
        };
        tables::as_owner(self.sample.place.relation, || {
            (0..self.sample.header.rows()).map(hash).collect()
        })
    }
}

/// The stored rows, each key's matches among them, and whether every match was seen.
type Made = (Drawn, Vec<Matches>, bool);

/// A fresh sample that has every row of a table, each with a key of its own, needs no copy.
fn borrow(target: &Keyed, wanted: &Wanted) -> Option<Made> {
    let (header, table) = (&target.sample.header, target.sample.place.relation);
    let is_complete = header
        .segments
        .iter()
        .all(|segment| segment.live_rows == segment.rows as f64)
        && header.rows() > 0;
    (is_complete && state::is_unchanged(table, &target.sample)).then_some(())?;
    let mut all = vec![Matches::default(); wanted.values.len()];
    for (row, hash) in target.hashes(&wanted.hashers).into_iter().enumerate() {
        if let Some(key) = hash.and_then(|hash| wanted.numbers.get(&hash)) {
            let before = std::mem::replace(
                &mut all[*key],
                Matches {
                    degree: 1.0,
                    known: row..row + 1,
                },
            );
            (before.degree == 0.0).then_some(())?;
        }
    }
    let header = Header {
        format: FORMAT,
        id: draw::new_id(),
        columns: Vec::new(),
        ..header.clone()
    };
    Some((
        Drawn {
            header,
            columns: Vec::new(),
        },
        all,
        true,
    ))
}

fn read(definition: &Definition, wanted: &Wanted) -> Made {
    let (mut all, mut is_exact) = (Vec::new(), true);
    let read = |attributes: &[_], segments: &mut [Segment]| {
        let found = matches::find(definition.relation, wanted, attributes, segments);
        let (most, mut rows) = (most_for_a_key(&found.tallies, wanted.room), Vec::new());
        let favoured = found.tallies.len() / FAVOURED_ONE_IN;
        for (key, mut tally) in found.tallies.into_iter().enumerate() {
            let (start, most) = (
                rows.len(),
                if key < favoured {
                    most.max(FAVOURED_MATCHES)
                } else {
                    most
                },
            );
            fastrand::shuffle(&mut tally.chosen);
            rows.extend(tally.chosen.into_iter().take(most));
            all.push(Matches {
                degree: tally.degree as f32,
                known: start..rows.len(),
            });
        }
        is_exact = found.is_exact;
        Reservoir {
            kept: found.kept,
            rows,
        }
    };
    let drawn = draw::draw_with(definition, read, false);
    (drawn, all, is_exact)
}

/// Both tables are locked, and have samples.
pub fn build(link: &Link) -> Drawn {
    guard::in_own_memory(|| {
        let definition = |table: Oid| {
            Settings::open()
                .get(table)
                .unwrap_or_else(|| unfit(table, "is missing"))
        };
        let [own, other] = link.tables().map(definition);
        let ([source, target], [source_hashers, hashers]) = (
            [0, 1].map(|end| Keyed::of(link, end)),
            hashers(link).unwrap_or_else(|error| error.raise()),
        );
        let mut wanted = Wanted {
            columns: link.key.iter().map(|pair| pair[1]).collect(),
            hashers,
            numbers: FxHashMap::default(),
            values: Vec::new(),
            room: (own.shape.rows as usize).min(MOST_ROOM),
        };
        let key_of = |(row, hash): (usize, Option<u64>)| {
            Some(*wanted.numbers.entry(hash?).or_insert_with(|| {
                wanted.values.push(source.values(row).flatten().collect());
                wanted.values.len() - 1
            }))
        };
        let keys: Vec<Option<usize>> = source
            .hashes(&source_hashers)
            .into_iter()
            .enumerate()
            .map(key_of)
            .collect();
        let borrowed = borrow(&target, &wanted);
        let is_borrowed = borrowed.is_some();
        let (mut drawn, all, is_exact) = borrowed.unwrap_or_else(|| read(&other, &wanted));

        let degrees = || {
            keys.iter()
                .map(|key| key.map_or(0.0, |key| f64::from(all[key].degree)))
        };
        let rows = keys.len().max(1) as f64;
        let mut sharing = vec![0.0; all.len()];
        keys.iter().flatten().for_each(|key| sharing[*key] += 1.0);
        let each_for = linked::live_rows(&source.sample) / rows;
        let of_key = |(matches, sampled): (&Matches, f64)| {
            sampled * f64::from(matches.degree) * (1.0 + (sampled - 1.0) * each_for)
        };
        drawn.header.reach = Some(Reach {
            mean_square: degrees().map(|degree| degree * degree).sum::<f64>() / rows,
            back_square: all.iter().zip(sharing).map(of_key).sum::<f64>() / rows,
            source: source.sample.header.id,
            source_rows: keys.len(),
            table: link.to.to_u32(),
            target: target.sample.header.id,
            is_borrowed,
            key: link.key.clone(),
            is_exact,
            mean_degree: degrees().sum::<f64>() / rows,
            most_degree: degrees().fold(0.0, f64::max),
            matched: degrees().filter(|degree| *degree > 0.0).count() as f64 / rows,
        });
        let (layout, content) = encode_keys(&keys, &all, &drawn.header);
        drawn.header.columns.push(layout);
        drawn.columns.push(content);
        drawn
    })
}

fn encode_keys(keys: &[Option<usize>], all: &[Matches], header: &Header) -> (Layout, Vec<u8>) {
    let is_lookup = all
        .iter()
        .all(|matches| matches.degree <= 1.0 && matches.degree as usize == matches.known.len());
    let mut entries = Vec::new();
    let code = |matches: &Matches| match matches.degree > 0.0 {
        true if is_lookup => matches.known.end as u32,
        true => {
            entries.push(matches.encode());
            entries.len() as u32
        }
        false => 0,
    };
    let codes: Vec<u32> = all.iter().map(code).collect();
    let column = PlainColumn {
        values: match is_lookup {
            true => vec![&[]; header.rows()],
            false => entries.iter().map(|entry| &entry[..]).collect(),
        },
        codes: keys
            .iter()
            .map(|key| key.map_or(0, |key| codes[key]))
            .collect(),
    };
    let layout = Layout {
        number: KEYS,
        type_id: pg_sys::INT8OID.to_u32(),
        collation: 0,
        length: Some(if is_lookup { 0 } else { 8 }),
        sorted: false,
    };
    let content = column.encode(header.id, &layout);
    (layout, content)
}
