//! A statement as the user gave it, to be planned as it would really be. It may be an EXECUTE, which is
//! the only way to give values to a generic plan.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, ParamListInfo, Query};

use super::{Plan, nested, parse};
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;
use crate::pg::{guard, list};

pub struct Pasted {
    /// It has been rewritten, and only copies of it are planned.
    query: *mut Query,
    /// NULL unless its parameters have values.
    pub(super) values: ParamListInfo,
    /// The plan does not know them.
    pub is_generic: bool,
}

/// # Safety
/// `rewritten` is what the rewriter made of one statement.
unsafe fn main_query(rewritten: *mut pg_sys::List) -> *mut Query {
    // SAFETY: the caller's promise.
    unsafe {
        let plain = list::items::<Query>(rewritten)
            .into_iter()
            .filter(|own| (**own).utilityStmt.is_null());
        plain
            .max_by_key(|own| (**own).canSetTag)
            .unwrap_or_else(|| {
                Error::new(
                    Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                    "the statement has no plan",
                )
                .raise()
            })
    }
}

/// The arguments of EXECUTE, evaluated as `EvaluateParams` does.
///
/// # Safety
/// `arguments` are raw expressions of `source`.
unsafe fn evaluate(
    arguments: *mut pg_sys::List,
    types: &[pg_sys::Oid],
    source: &CStr,
) -> ParamListInfo {
    // SAFETY: the caller's promise. The list has room for each value.
    unsafe {
        let (arguments, state) = (
            list::items::<pg_sys::Node>(arguments),
            pg_sys::make_parsestate(null_mut()),
        );
        if arguments.len() != types.len() {
            let message = format!(
                "the prepared statement takes {} parameters, not {}",
                types.len(),
                arguments.len()
            );
            Error::new(Code::ERRCODE_SYNTAX_ERROR, message).raise();
        }
        (*state).p_sourcetext = source.as_ptr();
        let values = pg_sys::makeParamList(types.len() as i32);
        for (place, (argument, wanted)) in arguments.into_iter().zip(types).enumerate() {
            let given = pg_sys::transformExpr(
                state,
                argument,
                pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER,
            );
            let (context, form) = (
                pg_sys::CoercionContext::COERCION_ASSIGNMENT,
                pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            );
            let coerced = pg_sys::coerce_to_target_type(
                state,
                given,
                pg_sys::exprType(given),
                *wanted,
                -1,
                context,
                form,
                -1,
            );
            if coerced.is_null() {
                let message = format!("parameter ${} has the wrong type", place + 1);
                Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise();
            }
            pg_sys::assign_expr_collations(state, coerced);
            let planned = pg_sys::expression_planner(coerced.cast());
            let value =
                &*pg_sys::evaluate_expr(planned, *wanted, -1, pg_sys::exprCollation(coerced))
                    .cast::<pg_sys::Const>();
            *(*values).params.as_mut_ptr().add(place) = pg_sys::ParamExternData {
                value: value.constvalue,
                isnull: value.constisnull,
                pflags: pg_sys::PARAM_FLAG_CONST as u16,
                ptype: *wanted,
            };
        }
        values
    }
}

impl Pasted {
    pub fn parse(source: &parse::Source) -> Self {
        // SAFETY: the parser gives RawStmts, and analysis a query.
        unsafe {
            let raw = guard::attempt(|| {
                list::items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source.text().as_ptr()))
            });
            if let Ok([only]) = raw.as_deref()
                && let statement = parse::without_explain((**only).stmt)
                && (*statement).type_ == NodeTag::T_ExecuteStmt
            {
                return Self::prepared(&*statement.cast(), source.text());
            }
            let query = main_query(pg_sys::QueryRewrite(parse::query(source)));
            Self {
                query,
                values: null_mut(),
                is_generic: nested::needs_parameters(Expr::of(query)),
            }
        }
    }

    /// # Safety
    /// `call` is the raw statement of `source`.
    unsafe fn prepared(call: &pg_sys::ExecuteStmt, source: &CStr) -> Self {
        use pg_sys::PlanCacheMode::{PLAN_CACHE_MODE_AUTO, PLAN_CACHE_MODE_FORCE_GENERIC_PLAN};
        // SAFETY: all is copied from the cache before any code runs that could deallocate it.
        unsafe {
            let cached = &*(*pg_sys::FetchPreparedStatement(call.name, true)).plansource;
            let types: Vec<_> = (0..cached.num_params as usize)
                .map(|place| *cached.param_types.add(place))
                .collect();
            let is_generic = match pg_sys::plan_cache_mode as u32 {
                PLAN_CACHE_MODE_AUTO => cached.num_generic_plans > 0,
                mode => mode == PLAN_CACHE_MODE_FORCE_GENERIC_PLAN,
            };
            let (raw, text) = (
                pg_sys::copyObjectImpl(cached.raw_parse_tree.cast()),
                pg_sys::pstrdup(cached.query_string),
            );
            let rewritten = match raw.is_null() {
                true => null_mut(),
                false => pg_sys::pg_analyze_and_rewrite_fixedparams(
                    raw.cast(),
                    text,
                    types.as_ptr(),
                    types.len() as i32,
                    null_mut(),
                ),
            };
            Self {
                query: main_query(rewritten),
                values: evaluate(call.params, &types, source),
                is_generic: is_generic && !types.is_empty(),
            }
        }
    }

    /// Its `queryid`, or 0.
    pub fn id(&self) -> i64 {
        // SAFETY: it is an analysed query.
        crate::pg::compat::query_id(unsafe { (*self.query).queryId })
    }

    pub fn lacks_values(&self) -> bool {
        self.is_generic && self.values.is_null()
    }

    pub fn is_volatile(&self) -> bool {
        // SAFETY: a query is a node.
        unsafe { Expr::of(self.query) }.is_volatile()
    }

    /// Raises an error unless the user may run it.
    pub fn plan(&self) -> Plan {
        // SAFETY: a copy of the query, and of its values.
        let plan = unsafe {
            let values = if self.is_generic {
                null_mut()
            } else {
                pg_sys::copyParamList(self.values)
            };
            let marker = if values.is_null() {
                pg_sys::makeParamList(0)
            } else {
                values
            };
            Plan::with(
                pg_sys::copyObjectImpl(self.query.cast()).cast(),
                marker,
                pg_sys::CURSOR_OPT_PARALLEL_OK,
            )
        };
        plan.check_permissions();
        plan
    }
}
