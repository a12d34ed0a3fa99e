//! Turns one field of the drawn rows into its distinct values, in order, and a code for each row.

use std::collections::HashMap;
use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys;

use super::draw::{Attribute, too_large};
use super::reservoir::Reservoir;
use crate::estimate::Scale;
use crate::pg::column::{TypeScale, Values};
use crate::pg::run::Budget;
use crate::pg::{catalog, guard};
use crate::sample::{Codes, EncodedColumn};

/// A column's stored form. Values are the same only if their bytes are, so none is altered.
pub fn encode(
    reservoir: &Reservoir,
    attribute: &mut Attribute,
    field: c_int,
    id: u64,
    room: usize,
) -> Vec<u8> {
    let (values, layout) = (Rc::new(Values::new()), &mut attribute.layout);
    let type_id = catalog::base_type(layout.type_id.into());
    let mut places: HashMap<Vec<u8>, u32> = HashMap::new();
    let (mut handles, mut bytes) = (Vec::new(), 0);
    let mut codes: Vec<u32> = Vec::with_capacity(reservoir.rows.len());
    for (_, row) in &reservoir.rows {
        guard::check_for_interrupts();
        // SAFETY: the field has the attribute's type, whose length says how to read it. What
        // is detoasted goes into the arena of `values`, and the rest stays in the row.
        let found = unsafe {
            reservoir
                .field(*row, field)
                .map(|datum| match layout.length {
                    _ if attribute.by_value => (datum, datum.value().to_le_bytes().to_vec()),
                    Some(length) => (
                        datum,
                        std::slice::from_raw_parts(datum.cast_mut_ptr(), length).to_vec(),
                    ),
                    None => {
                        let flat = values
                            .arena
                            .within(|| pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()));
                        let content =
                            std::slice::from_raw_parts(flat.cast::<u8>(), pgrx::varsize_4b(flat))
                                .to_vec();
                        if places.contains_key(&content) {
                            pg_sys::pfree(flat.cast());
                        }
                        (flat.into(), content)
                    }
                })
        };
        codes.push(found.map_or(0, |(datum, content)| {
            let length = content.len();
            *places.entry(content).or_insert_with(|| {
                bytes += length;
                // SAFETY: the first of its kind, which was not freed above.
                handles.push(unsafe { values.add(datum, type_id) });
                handles.len() as u32
            })
        }));
        if bytes > room {
            too_large();
        }
    }

    let mut entries: Vec<(&[u8], u32)> = places
        .iter()
        .map(|(content, code)| (content.as_slice(), *code))
        .collect();
    entries.sort_by_key(|(_, code)| *code);
    let unlimited = Rc::new(Budget::unlimited());
    let scale = TypeScale::new(
        type_id,
        layout.collation.into(),
        false,
        values.clone(),
        unlimited,
    );
    if let Some(scale) = &scale {
        entries.sort_by(|a, b| scale.compare(handles[a.1 as usize - 1], handles[b.1 as usize - 1]));
    }
    layout.sorted = scale.is_some();
    let mut renumbered = vec![0; entries.len() + 1];
    entries
        .iter()
        .zip(1..)
        .for_each(|((_, old), new)| renumbered[*old as usize] = new);
    let column = EncodedColumn {
        values: entries.iter().map(|(content, _)| *content).collect(),
        codes: Codes::new(
            codes
                .into_iter()
                .map(|code| renumbered[code as usize])
                .collect(),
        ),
    };
    Some(column.encode(id))
        .filter(|stored| stored.len() <= room)
        .unwrap_or_else(|| too_large())
}
