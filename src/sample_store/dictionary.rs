//! Turns one field of the rows that `draw.rs` has into its distinct values, in order, and a code
//! for each row.

use std::collections::HashMap;
use std::rc::Rc;

use super::reservoir::{Reservoir, too_large};
use crate::budget::Budget;
use crate::estimate::Scale;
use crate::pg::datum::{Image, Values};
use crate::pg::tables::Attribute;
use crate::pg::{catalog, guard};
use crate::sample::PlainColumn;
use crate::stats::TypeScale;

/// A column's stored form. Values are the same only if their bytes are, so none is altered.
pub fn encode(
    reservoir: &Reservoir,
    attribute: &mut Attribute,
    field: usize,
    id: u64,
    room: usize,
) -> Vec<u8> {
    let (values, layout) = (Rc::new(Values::new()), &mut attribute.layout);
    let type_id = catalog::base_type(layout.type_id.into());
    let mut places: HashMap<Image, u32> = HashMap::new();
    let (mut handles, mut bytes) = (Vec::new(), 0);
    let mut codes: Vec<u32> = Vec::with_capacity(reservoir.rows.len());
    let read = reservoir.kept.column(field);
    for row in &reservoir.rows {
        guard::check_for_interrupts();
        codes.push(read(row.place).map_or(0, |value| {
            *places.entry(value.image()).or_insert_with_key(|image| {
                bytes += image.bytes().len();
                handles.push(values.add_image(image));
                handles.len() as u32
            })
        }));
        if bytes > room {
            too_large();
        }
    }

    let mut entries: Vec<(&[u8], u32)> = places
        .iter()
        .map(|(content, code)| (content.bytes(), *code))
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
    let column = PlainColumn {
        values: entries.iter().map(|(content, _)| *content).collect(),
        codes: codes
            .into_iter()
            .map(|code| renumbered[code as usize])
            .collect(),
    };
    Some(column.encode(id, layout))
        .filter(|stored| stored.len() <= room)
        .unwrap_or_else(|| too_large())
}
