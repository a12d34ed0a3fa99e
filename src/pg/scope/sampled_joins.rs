//! Counts an equijoin on the samples of its two tables, if one of those is complete.

use pgrx::pg_sys::{self, ForeignKeyOptInfo, RestrictInfo, Var};

use super::joins;
use crate::estimate::{Method, Selectivity};
use crate::model::{self, Side};
use crate::pg::node::{self, Expr};
use crate::pg::planner::{Planner, Relation};
use crate::pg::read::Reader;
use crate::pg::sample::{self, Sampled};
use crate::pg::table::{Setting, Table};
use crate::pg::{catalog, plan, settings};
use crate::sample::Bitmap;

pub fn settle(planner: Planner) {
    let bases = planner.relations().filter(|relation| relation.is_base());
    let joined: Vec<Relation> = bases
        .filter(|relation| relation.info().has_eclass_joins && relation.is_stored())
        .filter(|relation| !relation.is_proven_empty())
        .filter(|relation| relation.table().is_some_and(sample::exists))
        .collect();
    if settings::options().method != Method::Sample {
        return;
    }
    for (index, a) in joined.iter().enumerate() {
        for b in &joined[..index] {
            settle_pair(planner, [*a, *b]);
        }
    }
}

/// Several conditions between two tables are not independent, so those are left to the server.
fn settle_pair(planner: Planner, pair: [Relation; 2]) -> Option<()> {
    let [a, b] = pair;
    if a.restrictions().is_empty() && b.restrictions().is_empty() {
        return None;
    }
    let [forward] = joins::equalities(planner, a, b)[..] else {
        return None;
    };
    let share = count(planner, forward)?;
    for restriction in [forward]
        .into_iter()
        .chain(joins::equalities(planner, b, a))
    {
        // A factor above 1 marks a condition as redundant.
        if restriction.get::<RestrictInfo>()?.norm_selec <= 1.0 {
            super::sizes::settle(restriction, share);
        }
    }
    let ends = pair.map(|relation| relation.info().relid);
    // SAFETY: the planner's list of foreign keys. It would let one override the condition.
    unsafe {
        let mut keys = node::items::<ForeignKeyOptInfo>(planner.info().fkey_list);
        keys.retain(|key| {
            !(ends.contains(&(**key).con_relid) && ends.contains(&(**key).ref_relid))
        });
        (*planner.raw()).fkey_list = node::list(keys);
    }
    Some(())
}

fn count(planner: Planner, restriction: Expr) -> Option<Selectivity> {
    let clause = restriction.without_restriction();
    let operator = clause.get::<pg_sys::OpExpr>()?;
    let columns: [Expr; 2] = clause.arguments().try_into().ok()?;
    let columns = columns.map(Expr::without_relabel);
    let [left, right] = [columns[0].get::<Var>()?, columns[1].get::<Var>()?];
    let is_plain = left.vartype == right.vartype
        && [left.varcollid, right.varcollid] == [operator.inputcollid; 2]
        && catalog::equality(left.vartype) == Some(operator.opno);
    if !is_plain {
        return None;
    }
    let relations = [
        planner.relation(left.varno)?,
        planner.relation(right.varno)?,
    ];
    let setting = Setting::for_planner(planner, 0, None);
    let counted = setting.run(|table| {
        let samples = [
            Sampled::find(&table, relations[0])?,
            Sampled::find(&table, relations[1])?,
        ];
        let whole = samples.iter().rposition(Sampled::is_complete)?;
        let side = |index: usize| {
            let (sampled, id) = (&samples[index], table.columns.exact(columns[index]));
            (!sampled.is_superseded(&table, id)).then_some(())?;
            Some(Side {
                dictionary: sampled.dictionary(&table, id).filter(|d| d.sorted)?,
                rows: sampled.rows.clone(),
                survivors: survivors(&setting.table(None), relations[index]),
                filtered_rows: relations[index].info().rows,
            })
        };
        let (part, whole) = (side(1 - whole)?, side(whole)?);
        let entry = table.columns.get(table.columns.exact(columns[0]));
        let expected = plan::explain_join(&table, clause, &Vec::new)?.selectivity;
        model::equijoin(&part, &whole, entry.column.scale.as_deref()?, expected)
    });
    counted.ok()?
}

/// `None` if there is no filter, or one that has to be run row by row, which is then taken to be
/// independent of the join.
fn survivors(table: &Table, relation: Relation) -> Option<Bitmap> {
    let restrictions = relation.filter();
    let predicate =
        (!restrictions.is_empty()).then(|| Reader::everything(table).read(&restrictions));
    model::survivors(&predicate?, table.options, table)
}
