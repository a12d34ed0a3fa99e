//! What the tests of generated cases share. FUZZ_ROUNDS and FUZZ_SEED override their length and seed.

use fastrand::Rng;

fn number(name: &str, usual: usize) -> usize {
    std::env::var(name).map_or(usual, |n| n.parse().unwrap())
}

pub fn rounds(usual: usize) -> usize {
    number("FUZZ_ROUNDS", usual)
}

pub fn generator() -> Rng {
    Rng::with_seed(number("FUZZ_SEED", 1) as u64)
}

pub fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    *random.choice(items).unwrap()
}

#[track_caller]
pub fn assert_none(failures: &[String]) {
    assert!(
        failures.is_empty(),
        "{} cases failed. Up to ten follow.\n\n{}",
        failures.len(),
        failures[..failures.len().min(10)].join("\n\n")
    );
}
