//! Entry points that throw an error through our guards and pgrx's, for the server tests.
//!
//! The extension declares none of them in SQL, and they do nothing but fail.

use std::panic::AssertUnwindSafe;

use pgrx::bgworkers::{BackgroundWorker, BackgroundWorkerBuilder};
use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgTryBuilder, ereport, pg_guard, pg_sys};

use super::{Code, Error, amending, capture};
use crate::pg::call::{Call, Returned, sql_function};

const CODE: Code = Code::ERRCODE_DIVISION_BY_ZERO;

/// Runs the first of `steps`: a guard around the remaining ones, or the source of the error.
fn cross(steps: &[&str]) {
    let Some((&step, inner)) = steps.split_first() else {
        return;
    };
    let rest = AssertUnwindSafe(|| cross(inner));
    match step {
        "capture" => amending(rest, |error| error),
        "swallow" => _ = capture(rest),
        "pg_guard" => {
            let steps = pg_sys::Datum::from(&raw const inner);
            // SAFETY: this calls `guarded` as the server would, and `inner` outlives the call.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| guarded(steps)) }
        }
        "try" => PgTryBuilder::new(rest).execute(),
        "catch_when" => PgTryBuilder::new(rest).catch_when(CODE, tell).execute(),
        "worker" => in_worker(inner),
        "raise" => Error::new(CODE, "méssage")
            .detail("détail")
            .hint("hínt")
            .at(3)
            .raise(),
        "report" => ErrorReport::new(CODE, "méssage", "cross")
            .set_detail("détail")
            .set_hint("hínt")
            .report(PgLogLevel::ERROR),
        "ereport" => {
            ereport!(ERROR, CODE, "méssage", "détail");
        }
        "error" => pgrx::error!("méssage"),
        // SAFETY: the server checks that the function exists, and it takes no arguments.
        "server" => unsafe {
            let name = pg_sys::makeString(pg_sys::pstrdup(c"crossing_source".as_ptr()));
            let name = pg_sys::lappend(std::ptr::null_mut(), name.cast());
            let function = pg_sys::LookupFuncName(name, 0, std::ptr::null(), false);
            pg_sys::OidFunctionCall0Coll(function, pg_sys::Oid::INVALID);
        },
        _ => panic!("no step is named {step}"),
    }
}

/// Says in a notice what one of pgrx's handlers is given.
fn tell(caught: CaughtError) {
    let (CaughtError::PostgresError(ereport)
    | CaughtError::ErrorReport(ereport)
    | CaughtError::RustPanic { ereport, .. }) = caught;
    let texts = [Some(ereport.message()), ereport.detail(), ereport.hint()];
    super::notify(&texts.map(Option::unwrap_or_default).join("|"));
}

/// # Safety
/// `steps` points to a `&[&str]`.
#[pg_guard]
unsafe extern "C-unwind" fn guarded(steps: pg_sys::Datum) {
    // SAFETY: the caller's promise.
    cross(unsafe { *steps.cast_mut_ptr::<&[&str]>() });
}

/// Runs `steps` in the transaction of a background worker, whose error goes to the server's log.
fn in_worker(steps: &[&str]) {
    let worker = BackgroundWorkerBuilder::new("pg_selectivity error crossing")
        .set_library("pg_selectivity")
        .set_function("selectivity_test_crossing_worker")
        .set_extra(&steps.join(" "))
        .enable_spi_access()
        // SAFETY: only reads a global.
        .set_notify_pid(unsafe { pg_sys::MyProcPid })
        .load_dynamic();
    let worker = worker.expect("no worker is free");
    worker.wait_for_shutdown().expect("the worker was lost");
}

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn selectivity_test_crossing_worker(_argument: pg_sys::Datum) {
    BackgroundWorker::connect_worker_to_spi(Some("postgres"), None);
    let steps = Vec::from_iter(BackgroundWorker::get_extra().split(' '));
    BackgroundWorker::transaction(|| cross(&steps));
}

sql_function!(selectivity_test_crossing, run);
fn run(call: &Call) -> Returned {
    cross(&Vec::from_iter(call.text(0).unwrap_or_default().split(' ')));
    Returned::nothing()
}
