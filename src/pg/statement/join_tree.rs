//! The conditions of one query level, grouped for `conditions.rs` by what they must be counted on.

use std::ffi::c_int;

use pgrx::pg_sys::{self, JoinType, Query};

use super::nested;
use crate::estimate::Connective;
use crate::pg::node::Expr;
use crate::pg::{compat, guard, list};

#[derive(Clone, PartialEq)]
pub struct OuterJoin {
    pub node: Expr,
    /// The range table entries in it, with those of joins.
    entries: Vec<c_int>,
    /// Those that it can put NULLs in the place of.
    nullable: Vec<c_int>,
}

/// What a condition applies to: the cross product of some relations and outer joins.
#[derive(PartialEq)]
pub struct FromList {
    /// With those inside the joins.
    pub relations: Vec<c_int>,
    pub joins: Vec<OuterJoin>,
}

impl FromList {
    pub fn is_joined(&self, entry: c_int) -> bool {
        self.joins.iter().any(|join| join.entries.contains(&entry))
    }

    pub fn has(&self, entry: c_int) -> bool {
        self.relations.contains(&entry) || self.is_joined(entry)
    }
}

struct Condition {
    expr: Expr,
    /// The outer joins whose rows it tests, each after those inside it.
    joins: Vec<OuterJoin>,
}

pub struct JoinTree {
    query: *mut Query,
    pub relations: Vec<c_int>,
    /// The relations and the joins, each after what is inside it.
    entries: Vec<c_int>,
    outer_joins: Vec<OuterJoin>,
    /// First those of WHERE and the inner joins. Then those of each outer join, WHEN and ON
    /// CONFLICT, which filter only their own rows.
    conditions: Vec<Vec<Condition>>,
}

impl JoinTree {
    /// # Safety
    /// `query` is analysed, and outlives the result.
    pub unsafe fn of(query: *mut Query) -> Self {
        let mut tree = Self {
            query,
            relations: Vec::new(),
            entries: Vec::new(),
            outer_joins: Vec::new(),
            conditions: vec![Vec::new()],
        };
        // SAFETY: the caller's promise. Each of these fields is NULL or a node of its kind.
        unsafe {
            let level = &*query;
            tree.visit(Expr::new(level.jointree));
            tree.add(compat::merge_condition(level), 0, false);
            let actions = list::items::<pg_sys::MergeAction>(level.mergeActionList);
            let conflict = level.onConflict.as_ref().map(|on| on.onConflictWhere);
            let own = actions.iter().map(|action| (**action).qual).chain(conflict);
            own.for_each(|condition| tree.add(condition, 0, true));
            let has_target = !actions.is_empty() || conflict.is_some();
            if has_target && !tree.relations.contains(&level.resultRelation) {
                tree.relations.insert(0, level.resultRelation);
            }
        }
        tree
    }

    /// # Safety
    /// `node` is NULL or a condition of the level. It is above the outer joins from `first_join` on.
    unsafe fn add(&mut self, node: *mut pg_sys::Node, first_join: usize, apart: bool) {
        // SAFETY: the caller's promise.
        let flat = unsafe { Expr::new(compat::flatten_joins(self.query, node)) };
        let joins = self.outer_joins[first_join..].to_vec();
        let condition = flat.map(|expr| Condition { expr, joins });
        match apart {
            true => self.conditions.push(condition.into_iter().collect()),
            false => self.conditions[0].extend(condition),
        }
    }

    fn visit(&mut self, node: Option<Expr>) {
        guard::checkpoint();
        let Some(node) = node else {
            return;
        };
        let (start, first_join) = (self.entries.len(), self.outer_joins.len());
        if let Some(reference) = node.get::<pg_sys::RangeTblRef>() {
            self.relations.push(reference.rtindex);
            self.entries.push(reference.rtindex);
        }
        // SAFETY: these fields hold join tree nodes and conditions, or NULL.
        unsafe {
            if let Some(from) = node.get::<pg_sys::FromExpr>() {
                Expr::all(from.fromlist)
                    .into_iter()
                    .for_each(|item| self.visit(Some(item)));
                self.add(from.quals, first_join, false);
            } else if let Some(join) = node.get::<pg_sys::JoinExpr>() {
                self.visit(Expr::new(join.larg));
                let middle = self.entries.len();
                self.visit(Expr::new(join.rarg));
                let nullable = match join.jointype {
                    JoinType::JOIN_INNER => &[],
                    JoinType::JOIN_LEFT => &self.entries[middle..],
                    JoinType::JOIN_RIGHT => &self.entries[start..middle],
                    _ => &self.entries[start..],
                }
                .to_vec();
                self.add(join.quals, first_join, !nullable.is_empty());
                self.entries.push(join.rtindex);
                if !nullable.is_empty() {
                    self.outer_joins.push(OuterJoin {
                        node,
                        entries: self.entries[start..].to_vec(),
                        nullable,
                    });
                }
            }
        }
    }

    /// Splits the conditions at AND and groups the parts by what they apply to, filters first.
    pub fn groups(&self) -> Vec<(FromList, Vec<Expr>)> {
        let mut all = Vec::new();
        for conditions in &self.conditions {
            let mut groups: Vec<(FromList, Vec<Expr>)> = Vec::new();
            for condition in conditions {
                for part in parts(condition.expr) {
                    let from = self.applies_to(part, &condition.joins);
                    match groups.iter_mut().find(|(other, _)| *other == from) {
                        Some((_, parts)) => parts.push(part),
                        None => groups.push((from, vec![part])),
                    }
                }
            }
            groups.sort_by_key(|(from, _)| (from.relations.len(), from.relations.clone()));
            all.extend(groups);
        }
        all
    }

    /// The relations that a part uses, or else the level's first. If it can hold for the NULLs
    /// that an outer join adds, that join comes whole. EXCLUDED is no relation, but an outer value.
    fn applies_to(&self, part: Expr, below: &[OuterJoin]) -> FromList {
        let mut relations: Vec<c_int> = Vec::new();
        nested::walk(part, |node, depth| {
            let own = node.get::<pg_sys::Var>().filter(|v| v.varlevelsup == depth);
            relations.extend(own.map(|v| v.varno));
        });
        // SAFETY: our query, and an expression of it that is only read.
        let (excluded, rejected) = unsafe {
            let conflict = (*self.query).onConflict.as_ref();
            let strict = list::members(pg_sys::find_nonnullable_rels(part.raw()));
            (
                conflict.map(|on| on.exclRelIndex),
                strict.collect::<Vec<_>>(),
            )
        };
        relations.retain(|index| Some(*index) != excluded);
        let sees_nulls = |index: &&c_int| {
            !rejected.contains(index) && below.iter().any(|join| join.nullable.contains(index))
        };
        let outermost = |index: &c_int| below.iter().rfind(|join| join.entries.contains(index));
        let needed: Vec<&OuterJoin> = (relations.iter().filter(sees_nulls))
            .filter_map(outermost)
            .collect();
        let joins: Vec<OuterJoin> = (below.iter().filter(|join| needed.contains(join)))
            .cloned()
            .collect();
        let joined = joins.iter().flat_map(|join| &join.entries);
        relations.extend(joined.filter(|entry| self.relations.contains(entry)));
        relations.extend(self.relations.first().filter(|_| relations.is_empty()));
        relations.sort_unstable();
        relations.dedup();
        FromList { relations, joins }
    }
}

/// The parts of an AND, in order.
fn parts(condition: Expr) -> Vec<Expr> {
    let (mut pending, mut found) = (vec![condition], Vec::new());
    while let Some(part) = pending.pop() {
        if part.connective() == Some(Connective::And) {
            pending.extend(part.arguments().into_iter().rev());
        // A cursor's position filters nothing that could be estimated.
        } else if part.tag() != pg_sys::NodeTag::T_CurrentOfExpr {
            found.push(part);
        }
    }
    found
}
