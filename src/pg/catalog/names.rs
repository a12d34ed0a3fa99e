//! From names to objects and back. No lookup here goes through the search path, or needs a
//! privilege on the schema.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::pg::{syscache, text};

/// An object as the server's messages name it, such as `function f(integer)`.
pub fn describe(catalog: Oid, object: Oid) -> String {
    let address = pg_sys::ObjectAddress {
        classId: catalog,
        objectId: object,
        objectSubId: 0,
    };
    // SAFETY: the result is NULL or a C string.
    unsafe { text::read(pg_sys::getObjectDescription(&raw const address, true)) }
}

pub fn schema_name(schema: Oid) -> String {
    // SAFETY: the result is NULL or a C string.
    unsafe { text::read(pg_sys::get_namespace_name(schema)) }
}

/// A relation's schema and name, unquoted.
pub fn relation_name(relation: Oid) -> Option<(String, String)> {
    // SAFETY: catalog lookups by value; the name is NULL or a C string.
    unsafe {
        let schema = super::valid(pg_sys::get_rel_namespace(relation))?;
        Some((
            schema_name(schema),
            text::read(pg_sys::get_rel_name(relation)),
        ))
    }
}

/// A relation's name as a statement needs it under the current search path.
pub fn relation_label(relation: Oid) -> String {
    // SAFETY: that of regclass.
    unsafe { label(pg_sys::F_REGCLASSOUT, relation) }
}

pub fn role_label(role: Oid) -> String {
    // SAFETY: that of regrole.
    unsafe { label(pg_sys::F_REGROLEOUT, role) }
}

pub fn column_name(relation: Oid, number: i16) -> String {
    // SAFETY: the result is NULL or a C string.
    unsafe { text::read(pg_sys::get_attname(relation, number, true)) }
}

pub fn type_label(type_id: Oid) -> String {
    // SAFETY: the result is a C string.
    unsafe { text::read(pg_sys::format_type_be(type_id)) }
}

/// An operator or function as its `reg` type prints it, given that type's output function.
///
/// # Safety
/// `output` is such a function.
unsafe fn label(output: u32, object: Oid) -> String {
    // SAFETY: those take any oid and return a C string.
    unsafe { text::read(pg_sys::OidOutputFunctionCall(output.into(), object.into())) }
}

pub fn operator_label(operator: Oid) -> String {
    // SAFETY: that of regoperator.
    unsafe { label(pg_sys::F_REGOPERATOROUT, operator) }
}

pub fn function_label(function: Oid) -> String {
    // SAFETY: that of regprocedure.
    unsafe { label(pg_sys::F_REGPROCEDUREOUT, function) }
}

pub fn schema_named(name: &CStr) -> Option<Oid> {
    // SAFETY: that cache's key is a name.
    unsafe { syscache::oid(SysCacheIdentifier::NAMESPACENAME, &[name.as_ptr().into()]) }
}

pub fn type_named(schema: Oid, name: &CStr) -> Option<Oid> {
    // SAFETY: that cache's keys are a name and a schema.
    unsafe {
        syscache::oid(
            SysCacheIdentifier::TYPENAMENSP,
            &[name.as_ptr().into(), schema.into()],
        )
    }
}

pub fn operator_named(schema: Oid, name: &CStr, [left, right]: [Oid; 2]) -> Option<Oid> {
    let keys = [
        name.as_ptr().into(),
        left.into(),
        right.into(),
        schema.into(),
    ];
    // SAFETY: that cache's keys are a name, two types and a schema.
    unsafe { syscache::oid(SysCacheIdentifier::OPERNAMENSP, &keys) }
}

pub fn function_named(schema: Oid, name: &CStr, types: &[Oid]) -> Option<Oid> {
    // SAFETY: that cache's keys are a name, a vector of types and a schema.
    unsafe {
        let types = pg_sys::buildoidvector(types.as_ptr(), types.len() as c_int);
        syscache::oid(
            SysCacheIdentifier::PROCNAMEARGSNSP,
            &[name.as_ptr().into(), types.into(), schema.into()],
        )
    }
}

pub fn has_operator(schema: Oid, name: &str) -> bool {
    let (name, mut found) = (text::to_server(name), false);
    let read = |row: &pg_sys::FormData_pg_operator| found |= row.oprnamespace == schema;
    // SAFETY: the first key of that cache is a name, and its rows are pg_operator's.
    unsafe { syscache::rows(SysCacheIdentifier::OPERNAMENSP, name.as_ptr().into(), read) };
    found
}

/// Raises the server's error unless the user may use the schema.
pub fn check_schema_usage(name: &str) {
    // SAFETY: a catalog lookup by name.
    unsafe { pg_sys::LookupExplicitNamespace(text::to_server(name).as_ptr(), false) };
}

pub fn database_name() -> String {
    // SAFETY: a catalog lookup, for the database that we are connected to.
    unsafe { text::read(pg_sys::get_database_name(super::database())) }
}

pub fn has_statistics_object(schema: &str, name: &str) -> bool {
    let name = text::to_server(name);
    schema_named(&text::to_server(schema)).is_some_and(|schema| {
        let keys = [name.as_ptr().into(), schema.into()];
        // SAFETY: that cache's keys are a name and a schema.
        unsafe { syscache::oid(SysCacheIdentifier::STATEXTNAMENSP, &keys) }.is_some()
    })
}

/// A function's body, and the names of its arguments.
pub fn function_source(function: Oid) -> Option<(String, Vec<String>)> {
    let cache = SysCacheIdentifier::PROCOID as std::ffi::c_int;
    // SAFETY: the cache's key is an oid. The fields are a text and an array of them, which are
    // copied before the row is released.
    unsafe {
        let row = std::ptr::from_mut(pg_sys::SearchSysCache1(cache, function.into()).as_mut()?);
        let read = |value: pg_sys::Datum| text::read(pg_sys::text_to_cstring(value.cast_mut_ptr()));
        let body = syscache::field(cache, row, pg_sys::Anum_pg_proc_prosrc).map(read);
        let names = syscache::field(cache, row, pg_sys::Anum_pg_proc_proargnames);
        let names = names.into_iter().flat_map(|names| syscache::items(names));
        let names = names.map(read).collect();
        pg_sys::ReleaseSysCache(row);
        Some((body?, names))
    }
}

/// Without its schema or arguments.
pub fn function_name(function: Oid) -> String {
    // SAFETY: a catalog lookup by value.
    unsafe { text::read(pg_sys::get_func_name(function)) }
}
