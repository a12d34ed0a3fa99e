//! Groups of known sizes, of which a small share of the rows is drawn.

use pg_selectivity::model::groups::{Interval, Seen};

/// The group of each drawn row, and what is made of those.
fn draw(sizes: &[usize], rows: usize) -> (Vec<u32>, Seen) {
    let ends: Vec<usize> = sizes
        .iter()
        .scan(0, |sum, size| {
            Some(std::mem::replace(sum, *sum + size) + size)
        })
        .collect();
    let (all, mut random) = (ends[ends.len() - 1], fastrand::Rng::with_seed(1));
    let places: std::collections::BTreeSet<usize> =
        (0..rows).map(|_| random.usize(..all)).collect();
    let groups: Vec<u32> = places
        .iter()
        .map(|place| ends.partition_point(|end| end <= place) as u32)
        .collect();
    let seen = Seen::new(
        groups.iter().copied(),
        sizes.len(),
        groups.len() as f64 / all as f64,
    );
    (groups, seen)
}

fn q_error(estimate: f64, actual: usize) -> f64 {
    (estimate / actual as f64).max(actual as f64 / estimate)
}

#[test]
fn equal_groups_of_a_huge_table_are_not_taken_for_skewed_ones() {
    for (groups, size) in [
        (30_000, 3000),
        (300_000, 100),
        (3_000_000, 1),
        (50, 1_000_000),
    ] {
        let (_, seen) = draw(&vec![size; groups], 30_000);
        assert!(
            q_error(seen.count(), groups) < 1.5,
            "{groups}: {}",
            seen.count()
        );
    }
}

#[test]
fn nor_is_a_long_tail_missed() {
    let zipf: Vec<usize> = (1..=1_000_000)
        .map(|rank| 1_000_000_usize.div_ceil(rank))
        .collect();
    let mixed = [vec![1; 500_000], vec![10_000; 1000]].concat();
    for sizes in [zipf, mixed] {
        let (_, seen) = draw(&sizes, 30_000);
        assert!(q_error(seen.count(), sizes.len()) < 3.0, "{}", seen.count());
    }
}

#[test]
fn the_sizes_are_found_from_a_tenth_of_the_rows() {
    let (groups, seen) = draw(&[vec![2; 50_000], vec![100; 2000]].concat(), 30_000);
    let with = |low: f64, high: f64| {
        let rows = groups.iter().map(|group| (*group, 1.0));
        seen.sum_over(rows, |size| {
            size.whole_share_in(Interval::closed(low, high))
        })
    };
    assert!(q_error(with(50.0, f64::INFINITY), 2000) < 1.1);
    assert!(q_error(with(1.0, 5.0), 50_000) < 1.3);
    assert!(with(200.0, f64::INFINITY) < 10.0);
}
