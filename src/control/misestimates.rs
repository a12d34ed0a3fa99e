//! The rows of `selectivity_misestimates`: each error, with what stands between it and its repair.

use pgrx::pg_sys::Oid;

use super::call;
use crate::feedback::board::{self, Board};
use crate::feedback::findings::{Finding, Misestimate};
use crate::feedback::lacks::{self, Item};
use crate::feedback::records::Statement;
use crate::feedback::{Key, presence};
use crate::pg::{cache, catalog, guard};
use crate::report::literal;
use crate::sample_store::tune::Needs;

#[derive(Clone)]
pub struct Prospect {
    pub state: &'static str,
    pub detail: String,
    /// SQL to run. Where there is none it is a comment, which has no text of a user's.
    pub fix: String,
}

pub struct Listed {
    pub statement: Statement,
    pub relations: Vec<Oid>,
    /// A statement that is restrained need have none.
    pub error: Option<Misestimate>,
    pub prospect: Prospect,
}

fn is_callers(key: &Key) -> bool {
    key.object == catalog::current_role().to_u32()
}

/// Those that the caller may see, the costliest first.
pub fn statements(board: &Board) -> Vec<Statement> {
    let sees_all = catalog::may_read_all_stats();
    let mut all = board
        .statements
        .select(|own| own.key.is_here() && (own.is_listed != 0 || own.history.is_restrained()));
    all.retain(|own| sees_all || is_callers(&own.key));
    all.sort_by(|a, b| b.total_ms.total_cmp(&a.total_ms));
    all
}

pub fn list() -> Vec<Listed> {
    let (board, mut rows) = (board::attach(), Vec::new());
    for statement in statements(board) {
        guard::check_for_interrupts();
        let finding = board.findings.get(statement.key);
        let content = finding.as_ref().map(Finding::content).unwrap_or_default();
        let needs = content.needs();
        let mut errors: Vec<_> = content.errors.into_iter().map(Some).collect();
        errors.extend((errors.is_empty() && statement.history.is_restrained()).then_some(None));
        let prospect = prospect(
            board,
            &statement,
            finding.is_some_and(|own| own.repaired != 0),
            &needs,
        );
        for error in errors {
            let own = error
                .as_ref()
                .map(|own| own.relations.iter().copied().map(Oid::from).collect());
            let relations: Vec<Oid> = own.unwrap_or_else(|| needs.tables.clone());
            if relations.iter().copied().all(catalog::has_relation) {
                rows.push(Listed {
                    statement,
                    relations,
                    error,
                    prospect: prospect.clone(),
                });
            }
        }
    }
    rows
}

fn by_hand(item: &Item) -> String {
    let table = |table: Oid| literal(&catalog::relation_label(table));
    match item {
        Item::Sample(own) => call("selectivity_create_sample", &table(*own)),
        Item::Link(link) => {
            let end = |end: usize| {
                let names: Vec<String> = link.names(end).iter().map(|name| literal(name)).collect();
                format!("{}, ARRAY[{}]", table(link.tables()[end]), names.join(", "))
            };
            call(
                "selectivity_create_link",
                &format!("{}, {}", end(0), end(1)),
            )
        }
    }
}

const ASK: &str = "-- Give the statement to explain_plan_selectivity_text(), with actual => true.";

fn prospect(board: &Board, statement: &Statement, is_repaired: bool, needs: &Needs) -> Prospect {
    let prospect = |state, detail: &str, fix: &str| Prospect {
        state,
        detail: detail.to_owned(),
        fix: fix.to_owned(),
    };
    if statement.history.is_restrained() {
        let [before, after] = statement.history.times();
        return prospect(
            "restrained",
            &format!(
                "It went from {before:.1} to {after:.1} ms with a new plan, so it is back on stock's estimates wherever ours lead to that plan."
            ),
            &format!(
                "-- Back on stock's estimates, as ours made it slower. To try ours again: selectivity_reset_misestimates({})",
                statement.key.id
            ),
        );
    }
    let lacking = lacks::lacking(needs);
    let obstacle = |item: &Item| {
        let why = item
            .ban()
            .map(str::to_owned)
            .or_else(|| board.objects.get(item.key())?.failure())?;
        Some(format!("It lacks {}: {why}.", item.label()))
    };
    let free: Vec<&Item> = lacking.iter().filter(|item| item.ban().is_none()).collect();
    let fix = free
        .iter()
        .copied()
        .map(by_hand)
        .collect::<Vec<_>>()
        .join(" ");
    match (lacking.iter().find_map(obstacle), lacking.first()) {
        (Some(why), _) => prospect("blocked", &why, if free.is_empty() { ASK } else { &fix }),
        (None, Some(first)) => {
            let more = match lacking.len() - 1 {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            let detail = format!(
                "It lacks {}{more}, which the worker makes if the error recurs and is costly.",
                first.label()
            );
            prospect("waiting", &detail, &fix)
        }
        (None, None) if is_repaired => prospect(
            "repaired",
            "The worker has made what it lacked, and it has not run since.",
            "-- None is needed.",
        ),
        (None, None) => prospect(
            "unexplained",
            "It has the samples and links that it can use.",
            ASK,
        ),
    }
}

/// With a `queryid`, only that statement. A superuser's call also lets failed repairs be tried at once.
pub fn reset(id: Option<i64>) {
    let (board, is_superuser, role) = (
        board::attach(),
        catalog::is_current_superuser(),
        catalog::current_role(),
    );
    board.forget(presence::database(), |key| {
        (is_superuser || key.object == role.to_u32()) && id.is_none_or(|id| id == key.id)
    });
    cache::forget_plans();
    if is_superuser && id.is_none() {
        for object in board.objects.select(|own| own.key.is_here()) {
            board.objects.update(object.key, |own| own.forget_failure());
        }
    }
}
