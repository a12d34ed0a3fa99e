//! A link knows nothing of the rows that were added or changed after it was made.

#[derive(Clone, Copy, Default)]
pub struct Age {
    /// The share of a table's rows that are such.
    pub changed: f64,
    /// The server's statistics have seen some of them.
    pub is_superseded: bool,
}

impl Age {
    /// That of a join of the two.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            changed: 1.0 - (1.0 - self.changed) * (1.0 - other.changed),
            is_superseded: self.is_superseded || other.is_superseded,
        }
    }

    /// Those rows behave as the server expects. If its statistics are the newer, they also hold as
    /// much of its estimate as they can, which is `room`.
    pub fn allow_for(self, counted: f64, servers: f64, room: f64) -> f64 {
        let mixed = counted + self.changed * (servers - counted);
        match self.is_superseded {
            true => mixed.max(servers.min(counted + room)),
            false => mixed,
        }
    }
}
