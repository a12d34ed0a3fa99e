-- One row for each object that an attachment refers to. Objects are stored by name, because their
-- OIDs do not survive a restore and pg_upgrade refuses regprocedure. It accepts regtype.
CREATE TABLE selectivity_attached (
    attachment uuid NOT NULL,
    -- The target (operator, function, type), what it had before (restrict, join, support),
    -- or a function that was given with it (estimator, scalar).
    role text NOT NULL,
    schema name,
    name name,
    arguments regtype[] NOT NULL,
    kind text,
    constant float8,
    PRIMARY KEY (attachment, role)
);
SELECT pg_catalog.pg_extension_config_dump('selectivity_attached', '');
GRANT SELECT ON selectivity_attached TO PUBLIC;
COMMENT ON TABLE selectivity_attached IS 'storage for selectivity_attachments';

CREATE FUNCTION selectivity_attached_changed() RETURNS trigger
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
CREATE TRIGGER changed AFTER INSERT OR DELETE OR UPDATE OF role, schema, name, arguments, kind, constant
    ON selectivity_attached FOR EACH ROW EXECUTE FUNCTION selectivity_attached_changed();
ALTER TABLE selectivity_attached ENABLE ALWAYS TRIGGER changed;
COMMENT ON FUNCTION selectivity_attached_changed IS 'internal: makes every connection plan again';

CREATE FUNCTION selectivity_attached_oid(entry selectivity_attached) RETURNS oid
LANGUAGE sql STABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid FROM pg_type WHERE entry.role = 'type' AND oid = entry.arguments[1]
    UNION ALL
    SELECT o.oid FROM pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace
    WHERE entry.role = 'operator' AND nspname = entry.schema AND oprname = entry.name
        AND ARRAY[oprleft, oprright] = entry.arguments::oid[]
    UNION ALL
    SELECT p.oid FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE entry.role NOT IN ('type', 'operator') AND nspname = entry.schema AND proname = entry.name
        AND ARRAY(SELECT unnest(proargtypes)) = entry.arguments::oid[]
$$;
COMMENT ON FUNCTION selectivity_attached_oid IS 'internal: the object that a stored name stands for';

CREATE FUNCTION selectivity_attached_name(
    role text, object oid, OUT schema name, OUT name name, OUT arguments regtype[])
LANGUAGE sql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    SELECT NULL::name, NULL::name, ARRAY[object::regtype] WHERE role = 'type'
    UNION ALL
    SELECT nspname, oprname, ARRAY[oprleft, oprright]::regtype[]
    FROM pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace
    WHERE role = 'operator' AND o.oid = object
    UNION ALL
    SELECT nspname, proname, ARRAY(SELECT unnest(proargtypes))::regtype[]
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE role NOT IN ('type', 'operator') AND p.oid = object
$$;
COMMENT ON FUNCTION selectivity_attached_name IS 'internal: the name under which an object is stored';

CREATE FUNCTION selectivity_is_member(catalog regclass, object oid) RETURNS boolean
LANGUAGE sql STABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
        WHERE classid = catalog AND objid = object AND deptype = 'e' AND extname = 'pg_selectivity')
$$;
COMMENT ON FUNCTION selectivity_is_member IS 'internal: whether an object is part of pg_selectivity';

-- Every target, with what the catalog says of it now. One whose definition names our estimator
-- directly has no attachment.
CREATE VIEW selectivity_targets AS
WITH ours AS (
    SELECT objid AS oid FROM pg_catalog.pg_depend JOIN pg_catalog.pg_extension e ON e.oid = refobjid
    WHERE classid = 'pg_catalog.pg_proc'::regclass AND deptype = 'e' AND extname = 'pg_selectivity'
), stored AS (
    SELECT a.*, selectivity_attached_oid(a) AS object FROM selectivity_attached a
), carrying AS (
    SELECT 'operator' AS role, o.oid AS object, oprnamespace AS namespace,
        (SELECT proname::text FROM pg_catalog.pg_proc JOIN ours USING (oid) WHERE oid = oprrest::oid) AS our_estimator,
        oprjoin::oid IN (TABLE ours) OR oprleft = 0::oid AS join_is_ours
    FROM pg_catalog.pg_operator o
    WHERE (oprrest::oid IN (TABLE ours) OR oprjoin::oid IN (TABLE ours)) AND oprcode::oid NOT IN (TABLE ours)
    UNION ALL
    SELECT 'function', oid, pronamespace, 'selectivity_support', true FROM pg_catalog.pg_proc
    WHERE prosupport::oid IN (TABLE ours) AND oid NOT IN (TABLE ours)
)
SELECT attachment, role, object, target.schema, target.name, target.arguments, kind, constant,
    namespace, our_estimator, join_is_ours,
    (SELECT pg_catalog.jsonb_object_agg(other.role, other.object::int8) FROM stored other
     WHERE other.attachment = target.attachment) AS objects
FROM (SELECT * FROM stored WHERE role IN ('operator', 'function', 'type')) target
    FULL JOIN carrying USING (role, object);
GRANT SELECT ON selectivity_targets TO PUBLIC;
COMMENT ON VIEW selectivity_targets IS 'internal: stored attachments beside the catalog';

CREATE VIEW selectivity_attachments AS
SELECT role AS target_type,
    coalesce(
        CASE role
            WHEN 'operator' THEN object::regoperator::text
            WHEN 'function' THEN object::regprocedure::text
            ELSE object::regtype::text
        END,
        pg_catalog.format('%s.%s(%s)', schema, name, pg_catalog.array_to_string(arguments, ','))) AS target,
    coalesce(kind, CASE WHEN role = 'operator' THEN pg_catalog.substr(our_estimator, 13) END) AS kind,
    constant,
    (objects ->> 'estimator')::oid::regprocedure::text AS estimator,
    (objects ->> 'scalar')::oid::regprocedure::text AS scalar,
    (objects ->> 'restrict')::oid::regproc::text AS replaced_restrict,
    (objects ->> 'join')::oid::regproc::text AS replaced_join,
    (objects ->> 'support')::oid::regproc::text AS replaced_support,
    CASE
        WHEN attachment IS NULL THEN 'direct'
        WHEN object IS NULL OR objects @? '$.* ? (@ == null)'::jsonpath THEN 'missing'
        WHEN role = 'type' THEN 'attached'
        WHEN join_is_ours AND our_estimator = 'selectivity_' || coalesce(kind, 'support') THEN 'attached'
        ELSE 'drifted'
    END AS status
FROM selectivity_targets;
GRANT SELECT ON selectivity_attachments TO PUBLIC;
COMMENT ON VIEW selectivity_attachments IS 'what is attached, what it replaced, and whether the catalog still agrees';
