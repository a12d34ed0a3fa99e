//! Counts an equijoin on the samples of its two tables, if one of those is complete. The hook does
//! this under `auto`, in the place of `eqjoinsel`.

use pgrx::pg_sys::{self, RestrictInfo, Var};

use crate::clausesel::read::Reader;
use crate::clausesel::{EstimateContext, EstimateParams, join};
use crate::estimate::{Method, Selectivity};
use crate::guc;
use crate::model::{self, Side};
use crate::pg::catalog;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::sample::Bitmap;
use crate::sample_store::{self, Sampled};

pub fn settle(planner: Planner, is_linked: &dyn Fn(Relation, Relation) -> bool) {
    let bases = planner.relations().filter(|relation| relation.is_base());
    let joined: Vec<Relation> = bases
        .filter(|relation| relation.info().has_eclass_joins && relation.is_stored())
        .filter(|relation| !relation.is_proven_empty())
        .filter(|relation| relation.table().is_some_and(sample_store::exists))
        .collect();
    if guc::options().method != Method::Sample {
        return;
    }
    for (index, a) in joined.iter().enumerate() {
        for b in joined[..index].iter().filter(|b| !is_linked(*a, **b)) {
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
    let [forward] = b.equalities_from(a)[..] else {
        return None;
    };
    let selectivity = count(planner, forward)?;
    for restriction in [forward].into_iter().chain(a.equalities_from(b)) {
        // A selectivity above 1 marks a condition as redundant.
        if restriction.get::<RestrictInfo>()?.norm_selec <= 1.0 {
            restriction.set_selectivity(selectivity);
        }
    }
    let ends = pair.map(|relation| relation.info().relid);
    planner.retain_foreign_keys(|key| !key.iter().all(|end| ends.contains(end)));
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
    let params = EstimateParams::for_planner(planner, 0, None);
    let counted = params.run(|context| {
        let samples = [
            Sampled::find(&context.columns, relations[0])?,
            Sampled::find(&context.columns, relations[1])?,
        ];
        let whole = samples.iter().rposition(Sampled::is_complete)?;
        let side = |index: usize| {
            let (sampled, id) = (&samples[index], context.columns.exact(columns[index]));
            (!sampled.is_superseded(&context.columns, id)).then_some(())?;
            Some(Side {
                dictionary: sampled
                    .dictionary(&context.columns, id)
                    .filter(|d| d.sorted)?,
                rows: sampled.rows.clone(),
                survivors: survivors(&params.context(None), relations[index]),
                filtered_rows: relations[index].info().rows,
            })
        };
        let (part, whole) = (side(1 - whole)?, side(whole)?);
        let entry = context.columns.get(context.columns.exact(columns[0]));
        let expected = join::as_inner_join(&context, clause, &Vec::new)?.selectivity;
        model::equijoin(&part, &whole, entry.column.scale.as_deref()?, expected)
    });
    counted.ok()?
}

/// `None` if there is no filter, or one that has to be run row by row, which is then taken to be
/// independent of the join.
fn survivors(context: &EstimateContext, relation: Relation) -> Option<Bitmap> {
    let restrictions = relation.filter();
    let predicate =
        (!restrictions.is_empty()).then(|| Reader::everything(context).read(&restrictions));
    model::survivors(&predicate?, context.options, context)
}
