//! What an operator means, as far as the catalogs tell. The layers above ask here where the server
//! would look at `oprrest` or call `get_op_btree_interpretation`.

use pgrx::pg_sys::{self, Oid};

use crate::pg::cache::Cache;
use crate::pg::catalog;
use crate::pg::planner::JoinCall;

/// The kinds of operator that have an estimator each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    Between,
    Like,
    Match,
}

impl Kind {
    pub const ALL: [Self; 9] = [
        Self::Eq,
        Self::Ne,
        Self::Lt,
        Self::Le,
        Self::Gt,
        Self::Ge,
        Self::Between,
        Self::Like,
        Self::Match,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Eq => "eq",
            Self::Ne => "ne",
            Self::Lt => "lt",
            Self::Le => "le",
            Self::Gt => "gt",
            Self::Ge => "ge",
            Self::Between => "between",
            Self::Like => "like",
            Self::Match => "match",
        }
    }

    /// The kind with its arguments swapped, for the comparisons.
    pub fn commuted(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            other => other,
        }
    }

    /// What the join estimator that was called says its operator means. The restriction estimator
    /// need not agree.
    pub fn declared_for(join: JoinCall) -> Option<Self> {
        Self::of_function(join.estimator, "selectivity_", "_join")
    }

    /// The kind of one of our functions whose C name is `prefix`, the kind, then `suffix`.
    pub fn of_function(function: Oid, prefix: &str, suffix: &str) -> Option<Self> {
        let symbol = catalog::our_symbol(function)?;
        let name = symbol.strip_prefix(prefix)?.strip_suffix(suffix)?;
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
}

/// How the server's own estimator for an operator works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stock {
    /// A comparison or LIKE. `true` is for NOT LIKE.
    Kind(Kind, bool),
    /// A regular expression or ILIKE. `true` is for the negated operators.
    Pattern(bool),
    /// It reads statistics made for the type, as for arrays or ranges.
    Specialist,
    /// It runs the operator on the known values.
    Matching,
    Constant,
    /// There is none, or it is ours.
    Missing,
}

impl Stock {
    pub fn of(estimator: Oid) -> Self {
        let kind = |kind: Kind| Self::Kind(kind, false);
        match estimator.to_u32() {
            pg_sys::F_EQSEL => kind(Kind::Eq),
            pg_sys::F_NEQSEL => kind(Kind::Ne),
            pg_sys::F_SCALARLTSEL => kind(Kind::Lt),
            pg_sys::F_SCALARLESEL => kind(Kind::Le),
            pg_sys::F_SCALARGTSEL => kind(Kind::Gt),
            pg_sys::F_SCALARGESEL => kind(Kind::Ge),
            pg_sys::F_LIKESEL => kind(Kind::Like),
            pg_sys::F_NLIKESEL => Self::Kind(Kind::Like, true),
            pg_sys::F_REGEXEQSEL | pg_sys::F_ICREGEXEQSEL | pg_sys::F_ICLIKESEL => {
                Self::Pattern(false)
            }
            pg_sys::F_REGEXNESEL | pg_sys::F_ICREGEXNESEL | pg_sys::F_ICNLIKESEL => {
                Self::Pattern(true)
            }
            pg_sys::F_MATCHINGSEL => Self::Matching,
            0 => Self::Missing,
            pg_sys::F_CONTSEL | pg_sys::F_AREASEL | pg_sys::F_POSITIONSEL => Self::Constant,
            _ => Self::Specialist,
        }
    }
}

/// An operator's place in the default B-tree family of its left type.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub kind: Kind,
    pub family: Oid,
    /// The family's own operator on the same function. It may be this very one.
    pub member: Oid,
}

#[derive(Clone, Copy, Debug)]
pub struct Operator {
    pub oid: Oid,
    pub function: Oid,
    pub types: [Oid; 2],
    /// The kind of our restriction estimator, if the operator carries one.
    pub estimator: Option<Kind>,
    /// The kind, if this is one of the `#` operators.
    pub wrapper: Option<Kind>,
    pub stock: Stock,
    pub comparison: Option<Comparison>,
}

thread_local! {
    static OPERATORS: Cache<Oid, Option<Operator>> = Cache::default();
    static STOCK_EQUIVALENTS: Cache<(Oid, Kind), Option<Oid>> = Cache::default();
}

/// The family's operator for a comparison. `<>` is the negator of its equality.
pub fn member(family: Oid, [left, right]: [Oid; 2], kind: Kind) -> Option<Oid> {
    let strategy = match kind {
        Kind::Lt => pg_sys::BTLessStrategyNumber,
        Kind::Le => pg_sys::BTLessEqualStrategyNumber,
        Kind::Eq | Kind::Ne => pg_sys::BTEqualStrategyNumber,
        Kind::Ge => pg_sys::BTGreaterEqualStrategyNumber,
        Kind::Gt => pg_sys::BTGreaterStrategyNumber,
        Kind::Between | Kind::Like | Kind::Match => return None,
    };
    let member = catalog::family_member(family, left, right, strategy)?;
    match kind {
        Kind::Ne => catalog::valid(catalog::negator(member)),
        _ => Some(member),
    }
}

impl Operator {
    pub fn get(oid: Oid) -> Option<Self> {
        OPERATORS.with(|cache| cache.get(oid, || Self::load(oid)))
    }

    fn load(oid: Oid) -> Option<Self> {
        let row = catalog::operator_row(oid)?;
        let types = [row.oprleft, row.oprright];
        let function = catalog::valid(row.oprcode)?;
        let estimator = Kind::of_function(row.oprrest, "selectivity_", "");
        let comparison = catalog::valid(types[0])
            .and_then(catalog::ordering)
            .and_then(|ordering| {
                // A member of the family says itself what it is, which saves looking at the others.
                let strategy = catalog::family_strategy(oid, ordering.family) as usize;
                let kinds = [Kind::Lt, Kind::Le, Kind::Eq, Kind::Ge, Kind::Gt];
                if let Some(&kind) = kinds.get(strategy.wrapping_sub(1)) {
                    return Some(Comparison {
                        kind,
                        family: ordering.family,
                        member: oid,
                    });
                }
                Kind::ALL.into_iter().find_map(|kind| {
                    let member = member(ordering.family, types, kind)?;
                    (catalog::operator_function(member) == function).then_some(Comparison {
                        kind,
                        family: ordering.family,
                        member,
                    })
                })
            });
        Some(Self {
            oid,
            function,
            types,
            estimator,
            wrapper: Kind::of_function(function, "selectivity_operator_", ""),
            stock: match estimator {
                Some(_) => Stock::Missing,
                None => Stock::of(row.oprrest),
            },
            comparison,
        })
    }

    /// An operator that the server has an estimator for and that means the same: one on the
    /// same function, or else the type's own comparison of the kind that this one claims to be.
    pub fn stock_equivalent(&self) -> Option<Self> {
        let Some(kind) = self.estimator else {
            return (self.stock != Stock::Missing).then_some(*self);
        };
        let usable =
            |oid: Oid| Self::get(oid).filter(|equivalent| equivalent.stock != Stock::Missing);
        let find = || {
            let mut same: Vec<Oid> = Vec::new();
            let note = |row: &pg_sys::FormData_pg_operator| {
                same.extend((row.oprcode == self.function).then_some(row.oid));
            };
            catalog::each_operator(note);
            // Anyone can make an operator on the function, and `neqsel` would run its negator.
            let owner = |oid: Oid| catalog::operator_row(oid).map(|row| row.oprowner);
            same.retain(|oid| {
                owner(*oid) == owner(self.oid) || owner(*oid).is_some_and(catalog::is_superuser)
            });
            let family = catalog::valid(self.types[0])
                .and_then(catalog::ordering)
                .map(|ordering| ordering.family);
            same.extend(family.and_then(|family| member(family, self.types, kind)));
            same.into_iter().find(|oid| usable(*oid).is_some())
        };
        (self.comparison.and_then(|known| usable(known.member)))
            .or_else(|| usable(STOCK_EQUIVALENTS.with(|cache| cache.get((self.oid, kind), find))?))
    }

    /// If the function is the server's own LIKE on text, whether it is NOT LIKE.
    pub fn like(&self) -> Option<bool> {
        match self.function.to_u32() {
            pg_sys::F_TEXTLIKE | pg_sys::F_BPCHARLIKE | pg_sys::F_NAMELIKE => Some(false),
            pg_sys::F_TEXTNLIKE | pg_sys::F_BPCHARNLIKE | pg_sys::F_NAMENLIKE => Some(true),
            _ => None,
        }
    }

    /// What the function is known to do, whatever the operator's estimator claims.
    pub fn known_meaning(&self) -> Option<Stock> {
        (self.comparison.map(|known| Stock::Kind(known.kind, false)))
            .or_else(|| Some(Stock::Kind(Kind::Like, self.like()?)))
            .or_else(|| {
                self.is_containment()
                    .then_some(Stock::Kind(Kind::Between, false))
            })
    }

    /// What a model takes the operator for. `auto` goes by the function. The vendors go by the
    /// estimator, and to them an undeclared copy of `=` is just another user-defined operator.
    pub fn meaning(&self, by_function: bool) -> Stock {
        let is_member = self
            .comparison
            .is_some_and(|known| known.member == self.oid);
        let original = self.estimator.is_none() && (is_member || catalog::is_built_in(self.oid));
        let known = self.known_meaning().filter(|_| by_function || original);
        let declared = self.estimator.map(|kind| Stock::Kind(kind, false));
        known.or(declared).unwrap_or(self.stock)
    }

    /// Whether the function is the server's own test for a value inside a range.
    pub fn is_containment(&self) -> bool {
        matches!(
            self.function.to_u32(),
            pg_sys::F_ELEM_CONTAINED_BY_RANGE | pg_sys::F_RANGE_CONTAINS_ELEM
        )
    }
}
