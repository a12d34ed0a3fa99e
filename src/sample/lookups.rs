//! What a link knows of many rows at once, for `model/linked/arm.rs`. Like the scans in `kernels.rs`,
//! each loop is compiled for several processors, and the best is picked at run time.

use multiversion::multiversion;

use super::{Keys, RowBits};

/// A row's stored matches, and how many of them pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Known {
    pub stored: u8,
    pub passing: u8,
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn look_up(
    keys: Keys,
    codes: &[u32],
    survivors: &RowBits,
    degrees: &mut [f32],
    known: &mut [Known],
) {
    if keys.entries.is_empty() {
        for (degree, code) in degrees.iter_mut().zip(codes) {
            *degree = f32::from(*code > 0);
        }
        for (known, code) in known.iter_mut().zip(codes) {
            if let Some(place) = code.checked_sub(1) {
                *known = Known {
                    stored: 1,
                    passing: survivors.has(place as usize).into(),
                };
            }
        }
        return;
    }
    for ((degree, known), code) in degrees.iter_mut().zip(known).zip(codes) {
        if let Some(matches) = keys.entry(*code) {
            *degree = matches.degree;
            *known = Known {
                stored: matches.known.len() as u8,
                passing: survivors.count_in(matches.known) as u8,
            };
        }
    }
}

impl Keys<'_> {
    /// Appends the degree of each code, and if only `survivors` pass, what is known of its matches.
    pub fn look_up(
        &self,
        codes: &[u32],
        survivors: Option<&RowBits>,
        degrees: &mut Vec<f32>,
        known: &mut Vec<Known>,
    ) {
        let done = degrees.len();
        known.resize(done + codes.len(), Known::default());
        match survivors {
            Some(survivors) => {
                degrees.resize(known.len(), 0.0);
                look_up(
                    *self,
                    codes,
                    survivors,
                    &mut degrees[done..],
                    &mut known[done..],
                );
            }
            None if self.entries.is_empty() => {
                degrees.extend(codes.iter().map(|code| f32::from(*code > 0)))
            }
            None => degrees.extend(
                codes
                    .iter()
                    .map(|code| self.entry(*code).map_or(0.0, |own| own.degree)),
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{Bitmap, Codes, Matches};

    #[test]
    fn a_lookup_of_many_rows_agrees_with_one_of_each() {
        let mut random = fastrand::Rng::with_seed(5);
        let passing = Bitmap::from_fn(1000, |_| random.bool());
        let entry = |_| {
            let start = random.usize(..700);
            let (degree, known) = (random.f32() * 900.0, start..start + random.usize(..256));
            bytemuck::cast(Matches { degree, known }.encode())
        };
        let entries: Vec<[u32; 2]> = (0..300).map(entry).collect();
        let codes: Vec<u32> = (0..2000).map(|_| random.u32(..=300)).collect();
        for entries in [&entries[..], &[]] {
            let keys = Keys {
                codes: Codes::Wide(&codes),
                entries,
            };
            let (mut degrees, mut known) = (Vec::new(), Vec::new());
            for codes in codes.chunks(777) {
                keys.look_up(codes, Some(&passing.in_order()), &mut degrees, &mut known);
            }
            for (row, code) in codes.iter().enumerate() {
                let matches = keys.matches(*code);
                let expected = Known {
                    stored: matches.known.len() as u8,
                    passing: matches.known.filter(|own| passing.has(*own)).count() as u8,
                };
                assert_eq!((degrees[row], known[row]), (matches.degree, expected));
            }
        }
    }
}
