//! Facts about functions, types and relations from the system catalogs, as in `lsyscache.c`.

mod names;

use std::ffi::{CString, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

pub use names::{
    check_schema_usage, column_name, database_name, describe, function_label, function_name,
    function_named, function_source, has_operator, has_statistics_object, operator_label,
    operator_named, relation_label, relation_name, role_label, schema_name, schema_named,
    type_label, type_named,
};

use super::{syscache, text};

pub fn operator_row(operator: Oid) -> Option<pg_sys::FormData_pg_operator> {
    // SAFETY: the row type of that cache, which has no variable-length fields.
    unsafe { syscache::row(pg_sys::SysCacheIdentifier::OPEROID, operator, |row| *row) }
}

/// A type's schema and owner.
pub fn type_home(type_id: Oid) -> Option<(Oid, Oid)> {
    let read = |row: &pg_sys::FormData_pg_type| (row.typnamespace, row.typowner);
    // SAFETY: the row type of that cache.
    unsafe { syscache::row(pg_sys::SysCacheIdentifier::TYPEOID, type_id, read) }
}

fn function_row<R>(function: Oid, read: impl FnOnce(&pg_sys::FormData_pg_proc) -> R) -> Option<R> {
    // SAFETY: the row type of that cache.
    unsafe { syscache::row(pg_sys::SysCacheIdentifier::PROCOID, function, read) }
}

pub fn function_owner(function: Oid) -> Option<Oid> {
    function_row(function, |row| row.proowner)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    /// C, or the server's own.
    Compiled,
    Sql,
    Plpgsql,
    Other,
}

pub fn language(function: Oid) -> Language {
    let oid = function_row(function, |row| row.prolang).unwrap_or_default();
    let name = [c"plpgsql".as_ptr().into()];
    // SAFETY: that cache's key is a name.
    let plpgsql = || unsafe { syscache::oid(pg_sys::SysCacheIdentifier::LANGNAME, &name) };
    // The numbers are fixed in pg_language.dat.
    match oid.to_u32() {
        12 | 13 => Language::Compiled,
        14 => Language::Sql,
        _ if plpgsql() == Some(oid) => Language::Plpgsql,
        _ => Language::Other,
    }
}

/// The transaction and place of a user's function's row, which any change to it moves.
pub fn function_version(function: Oid) -> Option<(u32, u16)> {
    if is_built_in(function) {
        return None;
    }
    // SAFETY: that cache's key is a function, and a tuple has a header.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(
            pg_sys::SysCacheIdentifier::PROCOID as c_int,
            function.into(),
        )
        .as_mut()?;
        let version = (
            (*tuple.t_data).t_choice.t_heap.t_xmin.into(),
            tuple.t_self.ip_posid,
        );
        pg_sys::ReleaseSysCache(tuple);
        Some(version)
    }
}

pub fn schema_owner(schema: Oid) -> Option<Oid> {
    let read = |row: &pg_sys::FormData_pg_namespace| row.nspowner;
    // SAFETY: the row type of that cache.
    unsafe { syscache::row(pg_sys::SysCacheIdentifier::NAMESPACEOID, schema, read) }
}

/// The function, or else an invalid oid, of a cast that CREATE CAST made.
pub fn declared_cast(from: Oid, to: Oid) -> Option<Oid> {
    let (cache, none) = (
        pg_sys::SysCacheIdentifier::CASTSOURCETARGET as c_int,
        pg_sys::Datum::null(),
    );
    // SAFETY: that cache's keys are two types.
    let exists = unsafe { pg_sys::SearchSysCacheExists(cache, from.into(), to.into(), none, none) };
    let explicit = pg_sys::CoercionContext::COERCION_EXPLICIT;
    exists.then(|| cast_function(from, to, explicit).unwrap_or(Oid::INVALID))
}

/// A function's argument types and result type.
pub fn signature(function: Oid) -> (Vec<Oid>, Oid) {
    let (mut types, mut count) = (null_mut(), 0);
    // SAFETY: the server allocates `count` oids, or raises an error.
    unsafe {
        let result = pg_sys::get_func_signature(function, &raw mut types, &raw mut count);
        let arguments = std::slice::from_raw_parts(types, count as usize);
        (arguments.to_vec(), result)
    }
}

pub fn has_signature(function: Oid, arguments: &[Oid], result: Oid) -> bool {
    let (own, own_result) = signature(function);
    own == arguments && own_result == result
}

pub fn is_support_function(function: Oid) -> bool {
    has_signature(function, &[pg_sys::INTERNALOID], pg_sys::INTERNALOID)
}

/// Whether the operator can be given values of these types with no conversion.
pub fn operator_takes(operator: Oid, types: [Oid; 2], result: Oid) -> bool {
    operator_row(operator).is_some_and(|row| {
        let (declared, bases) = ([row.oprleft, row.oprright], types.map(base_type));
        let fits = |side: usize| is_binary_coercible(bases[side], base_type(declared[side]));
        let agree = |types: [Oid; 2]| {
            // SAFETY: both arrays have two types.
            unsafe { pg_sys::check_generic_type_consistency(types.as_ptr(), declared.as_ptr(), 2) }
        };
        // A range over a domain wants that domain, and `anyenum` wants what is under one.
        row.oprresult == result
            && (bases == declared || (fits(0) && fits(1) && (agree(types) || agree(bases))))
    })
}

/// Whether a value may stand where one of type `wanted` was. A polymorphic type will not do for
/// that, since other parts of the expression depend on what it stands for. A row says so itself.
pub fn can_stand_for(given: Oid, wanted: Oid) -> bool {
    given == wanted
        || (is_binary_coercible(given, wanted)
            && (wanted == pg_sys::RECORDOID || !is_pseudo_type(wanted)))
}

pub fn each_operator(read: impl FnMut(&pg_sys::FormData_pg_operator)) {
    // SAFETY: the row type of that catalog.
    unsafe { syscache::scan(pg_sys::OperatorRelationId, read) };
}

pub fn each_function(read: impl FnMut(&pg_sys::FormData_pg_proc)) {
    // SAFETY: the row type of that catalog.
    unsafe { syscache::scan(pg_sys::ProcedureRelationId, read) };
}

pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// The C name of a function that this library implements, whatever SQL calls it.
pub fn our_symbol(function: Oid) -> Option<String> {
    if is_built_in(function) {
        return None;
    }
    let (mut library, mut symbol) = (null_mut(), null_mut());
    // SAFETY: each result is NULL or a C string.
    unsafe {
        pg_sys::fmgr_symbol(function, &raw mut library, &raw mut symbol);
        let ours = text::read(library).rsplit('/').next() == Some("pg_selectivity");
        ours.then(|| text::read(symbol))
    }
}

/// Exposes lookups that take an oid, and raise an error or give a neutral answer for a bad one.
macro_rules! lookups {
    ($($name:ident -> $result:ty = $function:ident;)*) => {
        $(pub fn $name(object: Oid) -> $result {
            // SAFETY: a catalog lookup by value.
            unsafe { pg_sys::$function(object) }
        })*
    };
}

lookups! {
    array_type -> Oid = get_array_type;
    element_type -> Oid = get_base_element_type;
    type_collation -> Oid = get_typcollation;
    is_enum -> bool = type_is_enum;
    is_range -> bool = type_is_range;
    type_length -> i16 = get_typlen;
    is_leakproof -> bool = get_func_leakproof;
    is_strict -> bool = func_strict;
    is_superuser -> bool = superuser_arg;
    is_deterministic -> bool = get_collation_isdeterministic;
    support_function -> Oid = get_func_support;
    function_schema -> Oid = get_func_namespace;
    operator_function -> Oid = get_opcode;
    negator -> Oid = get_negator;
    commutator -> Oid = get_commutator;
}

/// Whether the current role has the privileges of `role`, as it must to own what that owns.
pub fn acts_as(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role) }
}

pub fn current_role() -> Oid {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn GetUserId() -> Oid;
    }
    // SAFETY: it reads a variable.
    unsafe { GetUserId() }
}

pub fn may_read_all_stats() -> bool {
    acts_as(pg_sys::ROLE_PG_READ_ALL_STATS.into())
}

pub fn is_current_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}

/// The type under any domains.
pub fn base_type(type_id: Oid) -> Oid {
    // The server's own list of types has no domain in it.
    if type_id.to_u32() < pg_sys::FirstGenbkiObjectId {
        return type_id;
    }
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::getBaseType(type_id) }
}

pub fn is_pseudo_type(type_id: Oid) -> bool {
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::get_typtype(type_id) as u8 == pg_sys::TYPTYPE_PSEUDO }
}

pub fn is_volatile(function: Oid) -> bool {
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE }
}

pub fn is_parallel_safe(function: Oid) -> bool {
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::func_parallel(function) as u8 == pg_sys::PROPARALLEL_SAFE }
}

/// What one call costs, in the planner's units.
pub fn call_cost(function: Oid) -> f64 {
    let mut cost = pg_sys::QualCost::default();
    // SAFETY: the planner's state and the call's node are optional.
    unsafe { pg_sys::add_function_cost(null_mut(), function, null_mut(), &raw mut cost) };
    cost.per_tuple
}

/// Whether a value of type `from` may be read as one of type `to`.
pub fn is_binary_coercible(from: Oid, to: Oid) -> bool {
    // SAFETY: a catalog lookup by value.
    from == to || unsafe { pg_sys::IsBinaryCoercible(from, to) }
}

/// The function of a cast that is allowed in `context`.
pub fn cast_function(from: Oid, to: Oid, context: pg_sys::CoercionContext::Type) -> Option<Oid> {
    let mut function = Oid::INVALID;
    // SAFETY: a catalog lookup by value.
    let path = unsafe { pg_sys::find_coercion_pathway(to, from, context, &raw mut function) };
    (path == pg_sys::CoercionPathType::COERCION_PATH_FUNC).then_some(function)
}

/// A type's default B-tree ordering.
#[derive(Clone, Copy, Debug)]
pub struct Ordering {
    pub family: Oid,
    /// The type that the family's members are declared for, such as `anyenum`.
    pub declared: Oid,
    /// An array or row type is in the family even when its parts have no order.
    pub usable: bool,
}

/// The families of the commonest types, which `pg_opfamily.dat` fixes. To find one, the type cache
/// tries a cast to every operator class, and that costs a new connection a third of a plan.
fn built_in_ordering(type_id: Oid) -> Option<Ordering> {
    let family: u32 = match type_id {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => 1976,
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => 1970,
        pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => 434,
        pg_sys::NUMERICOID => 1988,
        pg_sys::TEXTOID => 1994,
        pg_sys::BPCHAROID => 426,
        pg_sys::BOOLOID => 424,
        pg_sys::UUIDOID => 2968,
        _ => return None,
    };
    Some(Ordering {
        family: family.into(),
        declared: type_id,
        usable: true,
    })
}

pub fn ordering(type_id: Oid) -> Option<Ordering> {
    if let Some(known) = built_in_ordering(type_id) {
        return Some(known);
    }
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
    // SAFETY: type cache entries are never freed.
    let entry = unsafe { &*pg_sys::lookup_type_cache(type_id, wanted as c_int) };
    valid(entry.btree_opf).map(|family| Ordering {
        family,
        declared: entry.btree_opintype,
        usable: entry.cmp_proc != Oid::INVALID,
    })
}

/// A type's default equality operator.
pub fn equality(type_id: Oid) -> Option<Oid> {
    // SAFETY: type cache entries are never freed.
    valid(unsafe {
        (*pg_sys::lookup_type_cache(type_id, pg_sys::TYPECACHE_EQ_OPR as c_int)).eq_opr
    })
}

pub fn family_member(family: Oid, left: Oid, right: Oid, strategy: u32) -> Option<Oid> {
    // SAFETY: a catalog lookup by value.
    valid(unsafe { pg_sys::get_opfamily_member(family, left, right, strategy as i16) })
}

pub fn family_comparator(family: Oid, left: Oid, right: Oid) -> Option<Oid> {
    const BTORDER_PROC: i16 = 1;
    // SAFETY: a catalog lookup by value.
    valid(unsafe { pg_sys::get_opfamily_proc(family, left, right, BTORDER_PROC) })
}

pub fn family_strategy(operator: Oid, family: Oid) -> u32 {
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::get_op_opfamily_strategy(operator, family) as u32 }
}

pub fn valid(object: Oid) -> Option<Oid> {
    (object != Oid::INVALID).then_some(object)
}

/// The labels of an enum, in order.
pub fn enum_labels(type_id: Oid) -> Vec<Oid> {
    let mut labels = Vec::new();
    let read = |row: &pg_sys::FormData_pg_enum| labels.push((row.enumsortorder, row.oid));
    // SAFETY: that cache's first key is a type, and its rows are pg_enum's.
    unsafe {
        syscache::rows(
            pg_sys::SysCacheIdentifier::ENUMTYPOIDNAME,
            type_id.into(),
            read,
        )
    };
    labels.sort_by(|a, b| a.0.total_cmp(&b.0));
    labels.into_iter().map(|(_, label)| label).collect()
}

fn relation_row<R>(relation: Oid, read: impl FnOnce(&pg_sys::FormData_pg_class) -> R) -> Option<R> {
    // SAFETY: the row type of that cache.
    unsafe { syscache::row(pg_sys::SysCacheIdentifier::RELOID, relation, read) }
}

pub fn has_relation(relation: Oid) -> bool {
    relation_row(relation, |_| ()).is_some()
}

pub fn may_have_children(relation: Oid) -> bool {
    relation_row(relation, |row| row.relhassubclass) == Some(true)
}

/// The rows that ANALYZE or VACUUM last found.
pub fn counted_rows(relation: Oid) -> Option<f64> {
    relation_row(relation, |row| f64::from(row.reltuples)).filter(|rows| *rows >= 0.0)
}

/// Its file's number, which TRUNCATE and every rewrite change. A partitioned table has none.
pub fn relation_file(relation: Oid) -> Option<Oid> {
    valid(relation_row(relation, |row| row.relfilenode)?)
}

/// A column's statistics target, unless it has the default.
pub fn own_target(relation: Oid, column: i16) -> Option<i16> {
    let cache = pg_sys::SysCacheIdentifier::ATTNUM as c_int;
    let (field, mut null) = (pg_sys::Anum_pg_attribute_attstattarget as i16, false);
    // SAFETY: the cache's keys are a relation and a column number. The field is an int2 or an
    // int4, and its range fits the former.
    unsafe {
        let tuple = pg_sys::SearchSysCache2(cache, relation.into(), column.into()).as_mut()?;
        let target = pg_sys::SysCacheGetAttr(cache, tuple, field, &raw mut null);
        pg_sys::ReleaseSysCache(tuple);
        Some(target.value() as i16).filter(|target| !null && *target >= 0)
    }
}

pub fn relation_owner(relation: Oid) -> Oid {
    relation_row(relation, |row| row.relowner).unwrap_or_default()
}

pub fn is_temporary(relation: Oid) -> bool {
    relation_row(relation, |row| row.relpersistence as u8) == Some(pg_sys::RELPERSISTENCE_TEMP)
}

/// A standby has no file of an unlogged table.
pub fn is_unlogged_on_standby(relation: Oid) -> bool {
    let persistence = relation_row(relation, |row| row.relpersistence as u8);
    // SAFETY: only reads the server's state.
    persistence == Some(pg_sys::RELPERSISTENCE_UNLOGGED) && unsafe { pg_sys::RecoveryInProgress() }
}

pub fn database() -> Oid {
    // SAFETY: only reads a global.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn has_database(database: Oid) -> bool {
    let cache = pg_sys::SysCacheIdentifier::DATABASEOID;
    // SAFETY: that cache's key is an oid.
    unsafe { syscache::oid(cache, &[database.into()]) }.is_some()
}

pub fn relation_kind(relation: Oid) -> u8 {
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 }
}

pub fn column_number(relation: Oid, name: &str) -> Option<i16> {
    // SAFETY: a catalog lookup by value, which does not find a dropped column.
    Some(unsafe { pg_sys::get_attnum(relation, text::to_server(name).as_ptr()) })
        .filter(|number| *number > 0)
}

pub fn has_column(relation: Oid, name: &str) -> bool {
    column_number(relation, name).is_some()
}

/// Whether the current user may read a column in every row of the relation. `None` is all columns.
pub fn may_read(relation: Oid, column: Option<i16>) -> bool {
    use pg_sys::AclResult::ACLCHECK_OK;
    // SAFETY: catalog lookups by value.
    unsafe {
        let (user, select) = (pg_sys::GetUserId(), pg_sys::ACL_SELECT as pg_sys::AclMode);
        let granted = |column: i16| {
            pg_sys::pg_attribute_aclcheck(relation, column, user, select) == ACLCHECK_OK
        };
        (pg_sys::pg_class_aclcheck(relation, user, select) == ACLCHECK_OK
            || column.is_some_and(granted))
            && !hides_rows(relation)
    }
}

/// Whether row security applies to the current user.
pub fn hides_rows(relation: Oid) -> bool {
    // SAFETY: a catalog lookup by value.
    let state = unsafe { pg_sys::check_enable_rls(relation, Oid::INVALID, true) };
    state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as c_int
}

/// The schema and name of a function, or of an operator, as the catalog has them.
pub fn stored_name(object: Oid, is_operator: bool) -> Option<[CString; 2]> {
    let (schema, name) = match is_operator {
        true => operator_row(object).map(|row| (row.oprnamespace, row.oprname))?,
        false => function_row(object, |row| (row.pronamespace, row.proname))?,
    };
    let read = |row: &pg_sys::FormData_pg_namespace| row.nspname;
    // SAFETY: the row type of that cache.
    let schema = unsafe { syscache::row(pg_sys::SysCacheIdentifier::NAMESPACEOID, schema, read) }?;
    Some([schema, name].map(|name| text::name(&name).to_owned()))
}
