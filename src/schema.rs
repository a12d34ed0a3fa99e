//! The install script that `cargo pgrx` writes: release 0.1.0, then every upgrade.
//!
//! `make install` reads `sql/` itself. `make test-pgrx` checks that both give the same objects.

pgrx::extension_sql!(
    r"\echo Use CREATE EXTENSION to load this file. \quit",
    name = "start",
);

/// pgrx orders SQL only by what it requires, so each file requires the one before it.
macro_rules! in_order {
    (after $previous:tt:) => {};
    (after $previous:tt: $name:tt => $path:tt, $($rest:tt)*) => {
        pgrx::extension_sql_file!($path, name = $name, requires = [$previous]);
        in_order!(after $name: $($rest)*);
    };
}

in_order! {
    after "start":
    "estimators" => "../sql/0.1.0/10-estimators.sql",
    "operators" => "../sql/0.1.0/20-operators.sql",
    "with_selectivity" => "../sql/0.1.0/25-with-selectivity.sql",
    "explain" => "../sql/0.1.0/30-explain.sql",
    "attachment_store" => "../sql/0.1.0/40-attachment-store.sql",
    "attach" => "../sql/0.1.0/41-attach.sql",
    "detach" => "../sql/0.1.0/42-detach.sql",
    "follow_ddl" => "../sql/0.1.0/43-follow-ddl.sql",
    "audit" => "../sql/0.1.0/44-audit.sql",
    "samples" => "../sql/0.1.0/50-samples.sql",
    "to_0_2_0" => "../sql/pg_selectivity--0.1.0--0.2.0.sql",
}
