//! SQL's connectives, which both the bitmaps here and the predicates of `estimate/` are made with.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
}

/// NOT, and the IS TRUE family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Truth {
    pub inverts: bool,
    /// The result when the argument is NULL.
    pub on_null: Option<bool>,
}

impl Truth {
    pub const NOT: Self = Self {
        inverts: true,
        on_null: None,
    };

    pub fn apply(self, argument: Option<bool>) -> Option<bool> {
        argument.map_or(self.on_null, |holds| Some(holds != self.inverts))
    }
}
