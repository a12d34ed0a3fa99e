//! Gathers for `facts.rs` the state of a table that a clause reads, and what the role may do to it.

use pgrx::pg_sys;

use super::facts::Investigator;
use crate::estimate::Method;
use crate::model::Model;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::{catalog, compat, counters, text};
use crate::report::{Source, Stored, Unbuilt};
use crate::sample_store;

impl Investigator<'_> {
    /// `relation` is one that `clause` uses, and `key` is what the clause tests.
    pub fn source(&self, relation: Relation, clause: Expr, key: Option<Expr>) -> Option<Source> {
        let context = &self.part.context;
        let own = relation.table()?;
        // A statement on a partitioned table reaches its partitions.
        let named = relation.named();
        let table = named.table()?;
        let mut variables = clause.variables();
        variables.retain(|node| {
            node.get::<pg_sys::Var>()
                .is_some_and(|v| v.varno == relation.info().relid as i32 && v.varattno > 0)
        });
        let name = |node: &Expr| {
            let name = catalog::column_name(own, node.get::<pg_sys::Var>()?.varattno);
            Some(text::quote_identifier(&name))
        };
        let key = key.map(|key| self.in_parent(key, relation));
        let members: Vec<Relation> = (context.planner.relations())
            .filter(|member| !member.has_children() && member.and_parents().any(|r| r == named))
            .collect();
        let rows: f64 = members.iter().map(|member| member.tuples()).sum();
        let share = |amount: fn(Relation) -> f64| {
            members.iter().copied().map(amount).sum::<f64>() / rows.max(1.0)
        };
        let real = context.columns.access.given.is_none();
        let kind = catalog::relation_kind(table);
        // Under other options this estimate does not look for the sample.
        let options = context.options;
        let sought = options.model == Model::Auto && options.method == Method::Sample;
        Some(Source {
            relation: catalog::relation_label(table),
            columns: variables.iter().filter_map(name).collect(),
            stored: members
                .iter()
                .filter_map(|member| self.stored(*member, named, key))
                .collect(),
            is_parent: relation.has_children(),
            is_inherited: named.has_children() && kind != pg_sys::RELKIND_PARTITIONED_TABLE,
            is_sampled: context.sampled.get().is_some()
                || (!sought && sample_store::state(table, false).is_some()),
            can_be_sampled: can_be_sampled(table),
            can_be_altered: !catalog::is_built_in(table),
            is_foreign: kind == pg_sys::RELKIND_FOREIGN_TABLE,
            is_owned: compat::owns_relation(table),
            may_analyze: compat::may_analyze(table),
            unanalyzed: real
                && relation.tuples() > 0.0
                && variables
                    .iter()
                    .any(|v| !context.columns.has_statistics(*v)),
            is_switched_off: (variables.iter().filter_map(Expr::get::<pg_sys::Var>))
                .any(|column| catalog::own_target(own, column.varattno) == Some(0)),
            growth: match &members[..] {
                _ if !real => 0.0,
                [only] => only.growth(),
                _ => share(|member| member.growth() * member.tuples()),
            },
            changed: match real {
                true => share(|member| member.table().map_or(0.0, counters::changes_since_analyze)),
                false => 0.0,
            },
        })
    }

    /// An expression on a partition, as one on the table that the statement names.
    fn in_parent(&self, expr: Expr, partition: Relation) -> Expr {
        let outputs = self.explaining.outputs.iter();
        let columns: Vec<Expr> = outputs.flat_map(|output| output.variables()).collect();
        expr.rewrite(|node| {
            let is_it = |column: &Expr| {
                let own = partition.translate_from(partition.named(), *column);
                own.is_some_and(|own| own.same(node))
            };
            let variable = node.is::<pg_sys::Var>();
            variable.then(|| columns.iter().copied().find(is_it))?
        })
    }

    /// `key` is an expression on `named`, which is `member` or its parent.
    fn stored(&self, member: Relation, named: Relation, key: Option<Expr>) -> Option<Stored> {
        let table = member.table()?;
        let (schema, name) = catalog::relation_name(table)?;
        let key = key.and_then(|key| member.translate_from(named, key));
        let is_described = |key: Expr| self.part.context.columns.has_statistics(key);
        let column = |number: i16| text::quote_identifier(&catalog::column_name(table, number));
        let names = |(columns, expressions): (Vec<i16>, Vec<Expr>)| {
            let expressions = expressions
                .into_iter()
                .map(|expr| self.sql(expr.without_relabel()));
            columns.into_iter().map(column).chain(expressions).collect()
        };
        Some(Stored {
            relation: catalog::relation_label(table),
            schema,
            name,
            is_owned: compat::owns_relation(table),
            may_create_in_schema: compat::may_create_beside(table),
            describes_key: key.is_some_and(|key| is_described(key.without_relabel())),
            related: member.related_keys().into_iter().map(names).collect(),
            has_rows: member.tuples() > 0.0,
            unbuilt: (member.unbuilt_statistics().into_iter())
                .map(|object| Unbuilt {
                    keys: names((object.columns, object.expressions)),
                    relates: object.relates,
                })
                .collect(),
        })
    }
}

pub fn can_be_sampled(table: pg_sys::Oid) -> bool {
    sample_store::can_be_sampled(table) && !sample_store::exclusions::of(table).is_whole
}
