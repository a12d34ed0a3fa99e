//! How the planner has found a query's relations to be joined, for `costsize/linked/`.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, Oid, RelOptInfo, RestrictInfo};

use super::{JoinCall, Planner, Relation};
use crate::pg::compat;
use crate::pg::list::{self, Few};
use crate::pg::node::Expr;

/// Expressions that are all equal (`EquivalenceClass`).
pub struct Equal {
    /// What `Expr::equal_id` gives for the conditions that are made from it.
    pub id: usize,
    /// Then each member is compared with the constant, and no condition joins them.
    pub has_constant: bool,
    /// The planner could not make the conditions that it wanted.
    pub is_broken: bool,
    pub families: Few<Oid>,
    pub collation: Oid,
    /// Each with the relations that it uses.
    pub members: Vec<(Few<c_int>, Expr)>,
    /// The conditions as they were written.
    pub sources: Vec<Expr>,
}

/// A join that is not an inner one (`SpecialJoinInfo`).
pub struct Special {
    pub kind: JoinType::Type,
    /// From PostgreSQL 16 an outer join is a member of sets of relations, under this number.
    pub id: c_int,
    /// What each side must have at least, and all that the right one may have.
    pub left: Few<c_int>,
    pub right: Few<c_int>,
    pub whole_right: Few<c_int>,
    pub call: JoinCall,
}

impl Planner {
    pub fn equalities(self) -> Vec<Equal> {
        // SAFETY: the lists hold these nodes.
        unsafe {
            let member = |member: *mut pg_sys::EquivalenceMember| {
                let used = list::members((*member).em_relids).collect();
                (!(*member).em_is_child && !(*member).em_is_const)
                    .then(|| (used, Expr::of((*member).em_expr)))
            };
            let all = list::items::<pg_sys::EquivalenceClass>(self.info().eq_classes).into_iter();
            let is_joining = |class: *mut pg_sys::EquivalenceClass| {
                pg_sys::bms_num_members((*class).ec_relids) > 1
            };
            let has_outer_joins = !self.info().join_info_list.is_null();
            let constant = |class: *mut pg_sys::EquivalenceClass| {
                (has_outer_joins && (*class).ec_has_const).then_some(())?;
                let members = list::items::<pg_sys::EquivalenceMember>((*class).ec_members);
                let mut values = members.into_iter().map(|own| Expr::of((*own).em_expr));
                values.find(|own| own.is::<pg_sys::Const>())
            };
            let equal = |class: *mut pg_sys::EquivalenceClass| Equal {
                id: class.addr(),
                has_constant: (*class).ec_has_const,
                is_broken: (*class).ec_broken || (*class).ec_has_volatile,
                families: (list::cells::<pg_sys::ListCell>((*class).ec_opfamilies).iter())
                    .map(|cell| cell.oid_value)
                    .collect(),
                collation: (*class).ec_collation,
                members: list::items((*class).ec_members)
                    .into_iter()
                    .filter_map(member)
                    .collect(),
                sources: Expr::all((*class).ec_sources),
            };
            // From PostgreSQL 16, each side of an outer join has a class of its own for one constant.
            let mut found: Vec<(Equal, Option<Expr>, bool)> = Vec::new();
            for class in all {
                let (value, joins) = (constant(class), is_joining(class));
                if !joins && value.is_none() {
                    continue;
                }
                let own = equal(class);
                let twin = found.iter_mut().find(|(other, theirs, _)| {
                    value.zip(*theirs).is_some_and(|(a, b)| a.same(b))
                        && (&own.families, own.collation) == (&other.families, other.collation)
                        && !(own.is_broken || other.is_broken)
                });
                match twin {
                    Some((other, _, joins)) => {
                        other.members.extend(own.members);
                        other.sources.extend(own.sources);
                        *joins = true;
                    }
                    None => found.push((own, value, joins)),
                }
            }
            found
                .into_iter()
                .filter(|own| own.2)
                .map(|own| own.0)
                .collect()
        }
    }

    pub fn has_subplans(self) -> bool {
        // SAFETY: the planner's state is valid.
        !unsafe { (*self.info().glob).subroots }.is_null()
    }

    /// The lower ones come first.
    pub fn special_joins(self) -> Vec<Special> {
        // SAFETY: the list holds SpecialJoinInfos, whose sides are sets.
        unsafe {
            let special = |join: *mut pg_sys::SpecialJoinInfo| {
                Some(Special {
                    kind: (*join).jointype,
                    id: compat::outer_join_id(&*join),
                    left: list::members((*join).min_lefthand).collect(),
                    right: list::members((*join).min_righthand).collect(),
                    whole_right: list::members((*join).syn_righthand).collect(),
                    call: JoinCall::new((*join).jointype, join, Oid::INVALID)?,
                })
            };
            list::items(self.info().join_info_list)
                .into_iter()
                .filter_map(special)
                .collect()
        }
    }

    /// The server's rows for a join of two sides, each with its relations and rows, on these
    /// restrictions. It allows for foreign keys.
    pub fn joined_rows(
        self,
        sides: [(&[c_int], f64); 2],
        join: JoinCall,
        conditions: &[Expr],
    ) -> f64 {
        assert!(
            conditions
                .iter()
                .all(|condition| condition.is::<RestrictInfo>())
        );
        let all = conditions
            .iter()
            .flat_map(|condition| condition.required_relations());
        let all: Vec<c_int> = all
            .chain(sides.iter().flat_map(|side| side.0).copied())
            .collect();
        // SAFETY: the server reads only the members and the rows of these relations.
        unsafe {
            let relation = |(members, rows): (&[c_int], f64)| RelOptInfo {
                relids: (members.iter()).fold(null_mut(), |set, member| {
                    pg_sys::bms_add_member(set, *member)
                }),
                rows,
                ..Default::default()
            };
            let ([mut outer, mut inner], mut joined) = (sides.map(relation), relation((&all, 0.0)));
            let conditions = list::of(conditions.iter().map(|condition| condition.raw()));
            let (outer, inner) = (&raw mut outer, &raw mut inner);
            pg_sys::set_joinrel_size_estimates(
                self.raw(),
                &raw mut joined,
                outer,
                inner,
                join.raw().1,
                conditions,
            );
            joined.rows
        }
    }
}

impl Expr {
    /// For a restriction, the set of equal expressions that it was made from.
    pub fn equal_id(self) -> Option<usize> {
        Some(self.get::<RestrictInfo>()?.parent_ec.addr()).filter(|id| *id != 0)
    }

    /// For a restriction, the relations whose columns it uses.
    pub fn used_relations(self) -> Few<c_int> {
        // SAFETY: a set of the restriction's.
        let members = |own: &RestrictInfo| unsafe { list::members(own.clause_relids) }.collect();
        self.get().map(members).unwrap_or_default()
    }
}

impl Relation {
    /// The relations that it joins. For a join of partitions, those are the partitions.
    pub fn members(self) -> impl Iterator<Item = c_int> {
        // SAFETY: a set of the relation's.
        unsafe { list::members(self.info().relids) }
    }

    /// The same, with the tables that the query names in the place of their partitions.
    pub fn named_members(self) -> impl Iterator<Item = c_int> {
        let tops = self.info().top_parent_relids;
        // SAFETY: sets of the relation's.
        unsafe {
            list::members(if tops.is_null() {
                self.info().relids
            } else {
                tops
            })
        }
    }

    /// The columns of each index that keeps them unique in the whole table.
    pub fn unique_keys(self) -> Vec<Few<c_int>> {
        let unique = self
            .indexes()
            .filter(|index| index.is_unique() && index.info().indpred.is_null());
        // SAFETY: an index has a column number for each key.
        let columns = |index: &pg_sys::IndexOptInfo| unsafe {
            Few::from_slice(std::slice::from_raw_parts(
                index.indexkeys,
                index.nkeycolumns as usize,
            ))
        };
        unique.map(|index| columns(index.info())).collect()
    }
}
