//! What the SQL functions for attaching need from C.

use pgrx::pg_sys::REGPROCEDUREOID;

use crate::attach;
use crate::pg::call::sql_function;
use crate::pg::node;

sql_function!(selectivity_attached_changed, attach::announce_change);
sql_function!(selectivity_guard_drop, attach::guard_drop);
sql_function!(selectivity_is_inlined, |call| call
    .oid(0, REGPROCEDUREOID)
    .map(node::is_inlined)
    .into());
