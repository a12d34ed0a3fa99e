\echo Use ALTER EXTENSION to load this file. \quit

-- Other roles may have made functions and operators in our schema.
SET LOCAL search_path = pg_catalog, pg_temp;

-- They would read the tables that this script replaces. It makes those that are still needed anew.
DROP EVENT TRIGGER selectivity_before_rename, selectivity_after_rename, selectivity_after_drop,
    selectivity_after_table_drop, selectivity_after_table_change;

LOCK @extschema@.selectivity_attached, @extschema@.selectivity_sampled, @extschema@.selectivity_sample_data;

-- Under 0.1.0, a role with the TRIGGER or REFERENCES privilege could put code on our tables that a
-- superuser's write would run. The catalog does not say who made a trigger, so all but ours go.
DO $$
DECLARE
    ours CONSTANT oid[] := ARRAY(
        SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
        WHERE classid = 'pg_class'::regclass AND deptype = 'e' AND extname = 'pg_selectivity');
    planted record;
BEGIN
    FOR planted IN
        SELECT pg_describe_object(tableoid, oid, 0) AS label, pg_get_constraintdef(oid) AS definition,
            format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) AS removal
        FROM pg_constraint WHERE confrelid = ANY (ours) AND conparentid = 0
        UNION ALL
        SELECT pg_describe_object(tableoid, oid, 0), pg_get_triggerdef(oid),
            format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
        FROM pg_trigger WHERE tgrelid = ANY (ours) AND NOT tgisinternal
            AND (tgname, tgfoid) <> ('changed', '@extschema@.selectivity_attached_changed()'::regprocedure::oid)
        ORDER BY 1
    LOOP
        EXECUTE planted.removal;
        RAISE WARNING 'removed %, which could run another role''s code as a superuser', planted.label
            USING DETAIL = format('It was: %s', planted.definition);
    END LOOP;
END
$$;


-- THE STORES
--
-- They are materialized views that the library writes as the server does its catalogs. Those reach
-- physical standbys, and no publication, dump, trigger, foreign key or SQL write reaches them.

ALTER EXTENSION pg_selectivity DROP TABLE @extschema@.selectivity_attached;
ALTER EXTENSION pg_selectivity DROP TABLE @extschema@.selectivity_sampled;
ALTER TABLE @extschema@.selectivity_attached RENAME TO selectivity_attached_0_1_0;
ALTER TABLE @extschema@.selectivity_sampled RENAME TO selectivity_sampled_0_1_0;
ALTER TABLE @extschema@.selectivity_sample_data RENAME TO selectivity_sample_data_0_1_0;

-- A script may refresh every materialized view. An event trigger has it refresh this one in the place of
-- a store, and in case that trigger is off, each store is defined as itself.
CREATE MATERIALIZED VIEW @extschema@.selectivity_nothing AS SELECT true AS nothing WHERE false;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_nothing IS 'internal: is refreshed in the place of a store';

CREATE FUNCTION @extschema@.selectivity_stored_rows(store name) RETURNS SETOF record
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation CONSTANT regclass := format('@extschema@.%I', store);
BEGIN
    IF pg_relation_size(relation) = 0 THEN
        RETURN;
    ELSIF current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('cannot refresh %s under a snapshot that may be old', relation),
            DETAIL = 'It is part of pg_selectivity, and needs no refresh.';
    END IF;
    RETURN QUERY EXECUTE format('TABLE %s', relation);
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_stored_rows(name) IS 'internal: the rows that a store has now';

-- Row security does not apply to a materialized view, and grants on all tables do. So the sampled
-- values have a type that shows nothing, has no cast or operator, and is never put in a TOAST table.
CREATE TYPE @extschema@.selectivity_sealed;
CREATE FUNCTION @extschema@.selectivity_sealed_in(cstring) RETURNS @extschema@.selectivity_sealed
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'shell_in';
CREATE FUNCTION @extschema@.selectivity_sealed_out(@extschema@.selectivity_sealed) RETURNS cstring
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'void_out';
CREATE TYPE @extschema@.selectivity_sealed (
    INPUT = @extschema@.selectivity_sealed_in, OUTPUT = @extschema@.selectivity_sealed_out, STORAGE = plain);
COMMENT ON TYPE @extschema@.selectivity_sealed IS 'internal: bytes that SQL can neither read nor make';
COMMENT ON FUNCTION @extschema@.selectivity_sealed_in(cstring) IS 'internal: refuses any input';
COMMENT ON FUNCTION @extschema@.selectivity_sealed_out(@extschema@.selectivity_sealed) IS 'internal: shows nothing';

-- Truncation by a vacuum would lock the planner out. src/attach/stored.rs describes the columns.
CREATE MATERIALIZED VIEW @extschema@.selectivity_attachment_store USING heap WITH (vacuum_truncate = off) AS
SELECT * FROM @extschema@.selectivity_stored_rows('selectivity_attachment_store'::name) AS stored (
    attachment uuid, role text, schema name, name name, arguments regtype[], kind text, constant float8);
CREATE UNIQUE INDEX selectivity_attachment_store_key ON @extschema@.selectivity_attachment_store (attachment, role);
CREATE INDEX selectivity_attachment_store_name ON @extschema@.selectivity_attachment_store (name);
GRANT SELECT ON @extschema@.selectivity_attachment_store TO PUBLIC;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_attachment_store IS 'internal: storage for selectivity_attachments';

-- A row has a relation, or else the schema and name of one that a restore has yet to create.
CREATE MATERIALIZED VIEW @extschema@.selectivity_sample_settings USING heap WITH (vacuum_truncate = off) AS
SELECT * FROM @extschema@.selectivity_stored_rows('selectivity_sample_settings'::name) AS stored (
    relation regclass, sample_rows integer, columns name[], awaited name[], origin text);
CREATE UNIQUE INDEX selectivity_sample_settings_key ON @extschema@.selectivity_sample_settings (relation);
GRANT SELECT ON @extschema@.selectivity_sample_settings TO PUBLIC;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_sample_settings IS 'internal: storage for selectivity_samples';

-- Columns are kept by number. A link that a foreign key gives has a row only once it has been dropped.
CREATE MATERIALIZED VIEW @extschema@.selectivity_link_settings USING heap WITH (vacuum_truncate = off) AS
SELECT * FROM @extschema@.selectivity_stored_rows('selectivity_link_settings'::name) AS stored (
    relation regclass, columns smallint[], other regclass, other_columns smallint[], origin text);
CREATE INDEX selectivity_link_settings_key ON @extschema@.selectivity_link_settings (relation);
CREATE INDEX selectivity_link_settings_other ON @extschema@.selectivity_link_settings (other);
GRANT SELECT ON @extschema@.selectivity_link_settings TO PUBLIC;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_link_settings IS 'internal: storage for selectivity_links';

-- Column 0 is the whole table. As above, a row may have the names of what a restore has yet to create.
CREATE MATERIALIZED VIEW @extschema@.selectivity_exclusion_settings USING heap WITH (vacuum_truncate = off) AS
SELECT * FROM @extschema@.selectivity_stored_rows('selectivity_exclusion_settings'::name) AS stored (
    relation regclass, column_number smallint, awaited name[]);
GRANT SELECT ON @extschema@.selectivity_exclusion_settings TO PUBLIC;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_exclusion_settings IS 'internal: storage for selectivity_exclusions';

-- src/sample_store/pieces.rs describes the columns.
CREATE MATERIALIZED VIEW @extschema@.selectivity_sample_data USING heap WITH (vacuum_truncate = off) AS
SELECT * FROM @extschema@.selectivity_stored_rows('selectivity_sample_data'::name) AS stored (
    relation oid, column_number smallint, sources oid[], taken timestamptz, content @extschema@.selectivity_sealed,
    start integer, length integer, taken_in xid, source oid, link integer);
CREATE INDEX selectivity_sample_data_key ON @extschema@.selectivity_sample_data (relation, link, column_number, start);
CREATE INDEX selectivity_sample_data_source ON @extschema@.selectivity_sample_data (source);
-- Otherwise ANALYZE would hold 30,000 of these rows, of a page each, in memory.
ALTER MATERIALIZED VIEW @extschema@.selectivity_sample_data
    ALTER relation SET STATISTICS 0, ALTER column_number SET STATISTICS 0, ALTER sources SET STATISTICS 0,
    ALTER taken SET STATISTICS 0, ALTER content SET STATISTICS 0, ALTER start SET STATISTICS 0,
    ALTER length SET STATISTICS 0, ALTER taken_in SET STATISTICS 0, ALTER source SET STATISTICS 0,
    ALTER link SET STATISTICS 0;
COMMENT ON MATERIALIZED VIEW @extschema@.selectivity_sample_data IS 'internal: sampled values, as sensitive as their tables';

CREATE FUNCTION @extschema@.selectivity_move_stores(attached name, sampled name, sample_data name) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME';
DO $$
DECLARE
    old_values name := 'selectivity_sample_data_0_1_0';
BEGIN
    IF EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = '@extschema@.selectivity_sample_data_0_1_0'::regclass) THEN
        RAISE WARNING 'removed the sampled values, since a subscription may have brought those of other tables'
            USING HINT = 'Run: SELECT @extschema@.selectivity_refresh_samples();';
        old_values := NULL;
    END IF;
    PERFORM @extschema@.selectivity_move_stores(
        'selectivity_attached_0_1_0'::name, 'selectivity_sampled_0_1_0'::name, old_values);
END
$$;
DROP FUNCTION @extschema@.selectivity_move_stores(name, name, name);


-- ATTACHMENTS

CREATE FUNCTION @extschema@.selectivity_attached_oid(entry @extschema@.selectivity_attachment_store) RETURNS oid
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_attached_oid(@extschema@.selectivity_attachment_store)
    IS 'internal: the object that a stored name stands for';

CREATE FUNCTION @extschema@.selectivity_save_attached(entry @extschema@.selectivity_attachment_store) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_save_attached(@extschema@.selectivity_attachment_store)
    IS 'internal: stores a row of an attachment, in the place of any other attachment to its target';

CREATE FUNCTION @extschema@.selectivity_forget_attached(entry @extschema@.selectivity_attachment_store) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_forget_attached(@extschema@.selectivity_attachment_store)
    IS 'internal: deletes a row of an attachment, or for a target all its rows';

CREATE OR REPLACE VIEW @extschema@.selectivity_targets AS
WITH ours AS (
    SELECT objid AS oid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
    WHERE classid = 'pg_proc'::regclass AND deptype = 'e' AND extname = 'pg_selectivity'
), stored AS (
    SELECT a.*, @extschema@.selectivity_attached_oid(a) AS object FROM @extschema@.selectivity_attachment_store a
), carrying AS (
    SELECT 'operator' AS role, o.oid AS object, oprnamespace AS namespace,
        (SELECT proname::text FROM pg_proc JOIN ours USING (oid) WHERE oid = oprrest::oid) AS our_estimator,
        oprjoin::oid IN (TABLE ours) OR oprleft = 0::oid AS join_is_ours
    FROM pg_operator o
    WHERE (oprrest::oid IN (TABLE ours) OR oprjoin::oid IN (TABLE ours)) AND oprcode::oid NOT IN (TABLE ours)
    UNION ALL
    SELECT 'function', oid, pronamespace, 'selectivity_support', true FROM pg_proc
    WHERE prosupport::oid IN (TABLE ours) AND oid NOT IN (TABLE ours)
)
SELECT attachment, role, object, target.schema, target.name, target.arguments, kind, constant,
    namespace, our_estimator, join_is_ours,
    (SELECT jsonb_object_agg(other.role, other.object::int8) FROM stored other
     WHERE other.attachment = target.attachment) AS objects
FROM (SELECT * FROM stored WHERE role IN ('operator', 'function', 'type')) target
    FULL JOIN carrying USING (role, object);

CREATE OR REPLACE FUNCTION @extschema@.selectivity_record(
    target_role text, target oid, new_kind text, new_constant float8, given regprocedure, current jsonb)
RETURNS void LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    catalog regclass := CASE target_role WHEN 'function' THEN 'pg_proc' ELSE 'pg_' || target_role END;
    given_role text := CASE target_role WHEN 'type' THEN 'scalar' ELSE 'estimator' END;
    takes regtype := CASE target_role WHEN 'type' THEN target ELSE 'jsonb'::regtype::oid END;
    label text := pg_describe_object(catalog, target, 0);
    home record;
    helper pg_proc;
    id uuid;
BEGIN
    SELECT * INTO home FROM (
        SELECT oprowner AS owner, oprnamespace AS schema FROM pg_operator WHERE oid = target AND target_role = 'operator'
        UNION ALL SELECT proowner, pronamespace FROM pg_proc WHERE oid = target AND target_role = 'function'
        UNION ALL SELECT typowner, typnamespace FROM pg_type WHERE oid = target AND target_role = 'type') found;
    IF target < 16384 OR @extschema@.selectivity_is_member(catalog, target) THEN
        RAISE feature_not_supported USING MESSAGE = format('cannot attach to %s, which is built in', label),
            DETAIL = 'A dump or an upgrade would lose the change.',
            HINT = 'SET pg_selectivity.scope = all estimates built-in operators and functions too.';
    ELSIF home.schema = pg_my_temp_schema() OR pg_is_other_temp_schema(home.schema) THEN
        RAISE feature_not_supported USING MESSAGE = format('cannot attach to %s, which is temporary', label);
    ELSIF new_constant NOT BETWEEN 0 AND 1 THEN
        RAISE invalid_parameter_value USING MESSAGE = format('constant must be from 0 to 1, not %s', new_constant);
    ELSIF new_constant IS NOT NULL AND given IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give a constant or an estimator, not both';
    END IF;

    SELECT * INTO helper FROM pg_proc WHERE oid = given::oid;
    IF given IS NULL THEN
        NULL;
    ELSIF (helper.prokind = 'f' AND helper.pronargs = 1 AND helper.proargtypes[0] = takes::oid
           AND helper.prorettype = 'float8'::regtype::oid AND NOT helper.proretset) IS NOT TRUE THEN
        RAISE invalid_function_definition USING
            MESSAGE = format('%s %s must take one %s and return double precision', given_role, given, takes);
    ELSIF helper.provolatile = 'v' THEN
        RAISE invalid_function_definition USING MESSAGE = format('%s %s must not be volatile', given_role, given),
            DETAIL = 'A volatile function is never run while planning.',
            HINT = format('If it has no side effects, run: ALTER FUNCTION %s STABLE;', given);
    ELSIF helper.proowner <> home.owner AND NOT (SELECT rolsuper FROM pg_roles WHERE oid = helper.proowner) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('%s %s must belong to a superuser or to the owner of %s', given_role, given, label);
    ELSIF helper.pronamespace = pg_my_temp_schema() THEN
        RAISE feature_not_supported USING MESSAGE = format('%s %s must not be temporary', given_role, given);
    END IF;

    SELECT attachment INTO id
    FROM @extschema@.selectivity_attachment_store s, @extschema@.selectivity_attached_name(target_role, target) own
    WHERE role = target_role AND (s.schema, s.name, s.arguments) IS NOT DISTINCT FROM (own.schema, own.name, own.arguments);
    -- Where an earlier attachment is still in force, what that one replaced stays on record.
    IF id IS NOT NULL THEN
        SELECT coalesce(jsonb_object_agg(key, value), '{}') INTO current FROM jsonb_each_text(current)
        WHERE NOT @extschema@.selectivity_is_member('pg_proc'::regclass, value::oid);
    END IF;
    id := coalesce(id, gen_random_uuid());
    current := current || jsonb_build_object(target_role, target, given_role, given::oid);
    PERFORM @extschema@.selectivity_forget_attached(s) FROM @extschema@.selectivity_attachment_store s
    WHERE attachment = id AND current ? role AND role <> target_role;
    PERFORM @extschema@.selectivity_save_attached(ROW(id, key, stored.*,
        CASE WHEN key = target_role THEN new_kind END, CASE WHEN key = target_role THEN new_constant END
    )::@extschema@.selectivity_attachment_store)
    FROM jsonb_each_text(current), @extschema@.selectivity_attached_name(key, value::oid) stored
    WHERE value::oid <> 0;
END
$$;

CREATE OR REPLACE FUNCTION @extschema@.selectivity_detach(target @extschema@.selectivity_targets) RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    former regproc := (target.objects ->> 'support')::oid;
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    IF target.role = 'operator' THEN
        PERFORM @extschema@.selectivity_set_estimators(oid,
            CASE WHEN target.our_estimator IS NULL THEN oprrest::oid ELSE (target.objects ->> 'restrict')::oid END,
            CASE WHEN target.join_is_ours THEN (target.objects ->> 'join')::oid ELSE oprjoin::oid END)
        FROM pg_operator WHERE oid = target.object;
    ELSIF target.our_estimator IS NOT NULL AND former IS NOT NULL THEN
        EXECUTE format('ALTER FUNCTION %s SUPPORT %s', target.object::regprocedure, former);
    ELSIF target.our_estimator IS NOT NULL THEN
        -- There is no SUPPORT NONE, and defining the function again could change more than that.
        DELETE FROM pg_depend USING pg_proc p
        WHERE p.oid = target.object AND classid = 'pg_proc'::regclass AND objid = p.oid
            AND refclassid = classid AND refobjid = p.prosupport::oid;
        UPDATE pg_proc SET prosupport = 0 WHERE oid = target.object;
    END IF;
    PERFORM @extschema@.selectivity_forget_attached(s) FROM @extschema@.selectivity_attachment_store s
    WHERE attachment = target.attachment;
    RETURN format('%s %s is detached', target.role, coalesce(
        CASE target.role
            WHEN 'operator' THEN target.object::regoperator::text
            WHEN 'function' THEN target.object::regprocedure::text
            ELSE target.object::regtype::text
        END, target.name::text));
END
$$;

CREATE OR REPLACE FUNCTION @extschema@.selectivity_audit() RETURNS TABLE (target text, problem text, fix text)
LANGUAGE sql STABLE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
    WITH stock (kind, restriction, joining, direction) AS (
        VALUES ('eq', 'eqsel', 'eqjoinsel', 'eq'), ('ne', 'neqsel', 'neqjoinsel', 'ne'),
            ('lt', 'scalarltsel', 'scalarltjoinsel', 'below'), ('le', 'scalarlesel', 'scalarlejoinsel', 'below'),
            ('gt', 'scalargtsel', 'scalargtjoinsel', 'above'), ('ge', 'scalargesel', 'scalargejoinsel', 'above')
    ), drifted AS (
        SELECT target_type, target FROM @extschema@.selectivity_attachments WHERE status = 'drifted'
    ), examined AS (
        SELECT o.*, meant.restriction, meant.joining, meant.direction, CASE
                WHEN oprrest::oid = 0 THEN 'no RESTRICT estimator, so it is taken to keep half the rows'
                WHEN oprrest IN ('contsel'::regproc, 'areasel'::regproc, 'positionsel'::regproc)
                    THEN format('its RESTRICT estimator %s returns a constant', oprrest)
                WHEN claimed.direction <> meant.direction
                    THEN format('its RESTRICT estimator %s is for the wrong direction: the operator means %s', oprrest, meant.kind)
                WHEN oprjoin::oid = 0 AND oprleft <> 0
                    THEN 'no JOIN estimator, so it is taken to keep half of all pairs'
            END AS problem
        FROM pg_operator o
            LEFT JOIN pg_proc estimator ON estimator.oid = oprrest::oid
            LEFT JOIN stock claimed ON estimator.proname IN (claimed.restriction, 'selectivity_' || claimed.kind)
            LEFT JOIN stock meant ON meant.kind = @extschema@.selectivity_operator_kind(o.oid::regoperator)
        WHERE o.oid >= 16384 AND oprresult = 'boolean'::regtype::oid
            AND NOT pg_is_other_temp_schema(oprnamespace) AND oprnamespace <> pg_my_temp_schema()
            AND ('operator', o.oid::regoperator::text) NOT IN (TABLE drifted)
    )
    SELECT target, 'attached, but drifted', 'SELECT @extschema@.selectivity_reattach();' FROM drifted
    UNION ALL
    -- The server's estimators are all that an equality needs. For an inequality they need an
    -- operator family, and interpolate only on built-in types.
    SELECT oid::regoperator::text, problem, CASE
            WHEN direction IN ('eq', 'ne') OR (direction IS NOT NULL AND oprleft < 16384
                AND EXISTS (SELECT FROM pg_amop WHERE amopopr = examined.oid))
            THEN format('ALTER OPERATOR %s.%s (%s, %s) SET (RESTRICT = %s, JOIN = %s);',
                oprnamespace::regnamespace, oprname, oprleft::regtype, oprright::regtype, restriction, joining)
            ELSE format('SELECT @extschema@.selectivity_attach_operator(%L);', oid::regoperator)
        END
    FROM examined
    WHERE CASE WHEN problem IS NOT NULL THEN NOT @extschema@.selectivity_is_inlined(oprcode::oid::regprocedure) END
    UNION ALL
    SELECT oid::regprocedure::text,
        'no SUPPORT function, so it is taken to keep a third of the rows'
            || CASE provolatile WHEN 'v' THEN '; being volatile, it needs a declared constant' ELSE '' END,
        format('SELECT @extschema@.selectivity_attach_function(%L);', oid::regprocedure)
    FROM pg_proc p
    WHERE CASE WHEN oid >= 16384 AND prorettype = 'boolean'::regtype::oid AND prokind = 'f' AND NOT proretset
            AND prosupport::oid = 0 AND pronargs > 0 AND 'internal'::regtype::oid <> ALL (proargtypes)
            AND NOT pg_is_other_temp_schema(pronamespace) AND pronamespace <> pg_my_temp_schema()
            AND ('function', oid::regprocedure::text) NOT IN (TABLE drifted)
            AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
        THEN NOT @extschema@.selectivity_is_inlined(oid::regprocedure) END
    ORDER BY 1
$$;

CREATE OR REPLACE VIEW @extschema@.selectivity_samples AS
SELECT relation, sample_rows, columns, rows, bytes, taken,
    clock_timestamp() - taken AS age, reason IS NOT NULL AS stale, reason, origin
FROM @extschema@.selectivity_sample_settings, @extschema@.selectivity_sample_state(relation);

DROP FUNCTION @extschema@.selectivity_attached_oid(@extschema@.selectivity_attached_0_1_0);
DROP TABLE @extschema@.selectivity_attached_0_1_0, @extschema@.selectivity_sampled_0_1_0,
    @extschema@.selectivity_sample_data_0_1_0;


-- LINKS

CREATE FUNCTION @extschema@.selectivity_create_link(
    relation regclass, columns name[], other regclass, other_columns name[] DEFAULT NULL)
RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_create_link IS 'says that two tables are joined on these columns, and stores their matches';

CREATE FUNCTION @extschema@.selectivity_drop_link(
    relation regclass, columns name[], other regclass, other_columns name[] DEFAULT NULL)
RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_drop_link IS 'removes a link';

CREATE FUNCTION @extschema@.selectivity_tune(query text, sample_rows integer DEFAULT 30000)
RETURNS TABLE (kind text, target text, action text, detail text)
LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_tune IS 'takes the samples and makes the links that a statement''s estimates need';

CREATE FUNCTION @extschema@.explain_plan_selectivity(query text, actual boolean DEFAULT false)
RETURNS TABLE (
    node integer, operation text, method text, rows float8, stock_rows float8, actual_rows float8,
    q_error float8, cause text, fix text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.explain_plan_selectivity IS 'each node of a statement''s plan, and where its errors start, why, and their fix';

CREATE FUNCTION @extschema@.explain_plan_selectivity_text(query text, actual boolean DEFAULT false)
RETURNS SETOF text LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 30 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.explain_plan_selectivity_text IS 'explain_plan_selectivity as lines to read, the costliest error first';

CREATE FUNCTION @extschema@.selectivity_link_states()
RETURNS TABLE (relation regclass, columns name[], other regclass, other_columns name[], origin text, bytes bigint, reason text)
LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_link_states IS 'internal: the links that the caller may change';

CREATE VIEW @extschema@.selectivity_links AS
SELECT relation, columns, other, other_columns, origin, bytes, reason IS NOT NULL AS stale, reason
FROM @extschema@.selectivity_link_states();
GRANT SELECT ON @extschema@.selectivity_links TO PUBLIC;
COMMENT ON VIEW @extschema@.selectivity_links IS 'the links between tables that the caller owns or may maintain';


-- UPKEEP

CREATE FUNCTION @extschema@.selectivity_enable() RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_enable IS 'has this database''s wrong estimates found and repaired from now on';

CREATE FUNCTION @extschema@.selectivity_disable() RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_disable IS 'undoes selectivity_enable(), and drops all that was learned';

CREATE FUNCTION @extschema@.selectivity_status() RETURNS TABLE (item text, ok boolean, detail text, fix text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_status IS 'what is off or wrong, with the fix';

CREATE FUNCTION @extschema@.selectivity_list_misestimates() RETURNS TABLE (
    queryid bigint, relations regclass[], operation text, clause text, calls bigint, rows float8, actual_rows float8,
    q_error float8, total_ms float8, last_seen timestamptz, fix text, state text, detail text, userid oid)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 100 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_list_misestimates IS 'internal: the rows of selectivity_misestimates';

CREATE VIEW @extschema@.selectivity_misestimates AS SELECT * FROM @extschema@.selectivity_list_misestimates();
GRANT SELECT ON @extschema@.selectivity_misestimates TO PUBLIC;
COMMENT ON VIEW @extschema@.selectivity_misestimates IS 'where the workload''s errors start, the costliest first';

CREATE FUNCTION @extschema@.selectivity_reset_misestimates() RETURNS void
LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_reset_misestimates() IS 'forgets the caller''s statements, or for a superuser all in this database';
CREATE FUNCTION @extschema@.selectivity_reset_misestimates(queryid bigint) RETURNS void
LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_reset_misestimates(bigint) IS 'forgets one statement';

CREATE FUNCTION @extschema@.selectivity_exclude(relation regclass, columns name[] DEFAULT NULL) RETURNS text
LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_exclude IS 'keeps the values of a table, or of some columns, out of every sample and link';

CREATE FUNCTION @extschema@.selectivity_include(relation regclass, columns name[] DEFAULT NULL) RETURNS text
LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_include IS 'undoes selectivity_exclude()';

CREATE VIEW @extschema@.selectivity_exclusions AS
SELECT DISTINCT relation, attname AS column_name
FROM @extschema@.selectivity_exclusion_settings LEFT JOIN pg_attribute ON (attrelid, attnum) = (relation::oid, column_number)
WHERE relation IS NOT NULL;
GRANT SELECT ON @extschema@.selectivity_exclusions TO PUBLIC;
COMMENT ON VIEW @extschema@.selectivity_exclusions IS 'what is never sampled. With no column_name, that is the whole table';


-- DUMPS
--
-- A dump names objects in text, so that one which is absent costs only its own entry. One made under
-- 0.1.0 copies into these two views, and may grant privileges on any object of that release.

CREATE TYPE @extschema@.selectivity_relation;
CREATE FUNCTION @extschema@.selectivity_relation_in(cstring) RETURNS @extschema@.selectivity_relation
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'textin';
CREATE FUNCTION @extschema@.selectivity_relation_out(@extschema@.selectivity_relation) RETURNS cstring
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'textout';
CREATE TYPE @extschema@.selectivity_relation (
    INPUT = @extschema@.selectivity_relation_in, OUTPUT = @extschema@.selectivity_relation_out, LIKE = text, COLLATABLE = true);
CREATE FUNCTION @extschema@.selectivity_relation_class(@extschema@.selectivity_relation) RETURNS regclass
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'text_regclass';
CREATE CAST (@extschema@.selectivity_relation AS text) WITHOUT FUNCTION AS IMPLICIT;
CREATE CAST (@extschema@.selectivity_relation AS regclass)
    WITH FUNCTION @extschema@.selectivity_relation_class(@extschema@.selectivity_relation) AS IMPLICIT;
CREATE CAST (@extschema@.selectivity_relation AS oid)
    WITH FUNCTION @extschema@.selectivity_relation_class(@extschema@.selectivity_relation) AS IMPLICIT;
COMMENT ON TYPE @extschema@.selectivity_relation IS 'internal: a regclass whose relation need not exist';
COMMENT ON FUNCTION @extschema@.selectivity_relation_in(cstring) IS 'internal: takes any name';
COMMENT ON FUNCTION @extschema@.selectivity_relation_out(@extschema@.selectivity_relation) IS 'internal: gives the name';
COMMENT ON FUNCTION @extschema@.selectivity_relation_class(@extschema@.selectivity_relation) IS 'internal: finds the relation';
COMMENT ON CAST (@extschema@.selectivity_relation AS text) IS 'gives the name';
COMMENT ON CAST (@extschema@.selectivity_relation AS regclass) IS 'finds the relation';
COMMENT ON CAST (@extschema@.selectivity_relation AS oid) IS 'finds the relation';

CREATE VIEW @extschema@.selectivity_sampled AS
SELECT relation::text::@extschema@.selectivity_relation, sample_rows, columns
FROM @extschema@.selectivity_sample_settings WHERE relation IS NOT NULL;
GRANT SELECT ON @extschema@.selectivity_sampled TO PUBLIC;
COMMENT ON VIEW @extschema@.selectivity_sampled IS 'the tables that have a sample, and its settings';

CREATE VIEW @extschema@.selectivity_attached AS
SELECT attachment, role, schema, name, arguments::text[], kind, constant FROM @extschema@.selectivity_attachment_store;
GRANT SELECT ON @extschema@.selectivity_attached TO PUBLIC;
COMMENT ON VIEW @extschema@.selectivity_attached IS 'internal: the rows of attachments, as a dump has them';

CREATE FUNCTION @extschema@.selectivity_attached_oid(entry @extschema@.selectivity_attached) RETURNS oid
LANGUAGE sql STABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    SELECT @extschema@.selectivity_attached_oid(s) FROM @extschema@.selectivity_attachment_store s
    WHERE (attachment, role) = (entry.attachment, entry.role)
$$;
COMMENT ON FUNCTION @extschema@.selectivity_attached_oid(@extschema@.selectivity_attached)
    IS 'internal: the object that a stored name stands for';

-- pg_dump may use no view.
CREATE FUNCTION @extschema@.selectivity_dumped() RETURNS TABLE (kind text, entry jsonb)
LANGUAGE sql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 AS $$
    SELECT 'sample', to_jsonb(s) - 'awaited'
    FROM @extschema@.selectivity_sample_settings s JOIN pg_class ON oid = relation::oid
    UNION ALL
    SELECT 'link', jsonb_build_object('relation', relation, 'columns', own, 'other', other, 'other_columns', others, 'origin', origin)
    FROM @extschema@.selectivity_link_settings, LATERAL (
        SELECT array_agg(a.attname ORDER BY place) AS own, array_agg(b.attname ORDER BY place) AS others
        FROM unnest(columns, other_columns) WITH ORDINALITY pair (own, other_own, place)
            JOIN pg_attribute a ON (a.attrelid, a.attnum) = (relation::oid, pair.own)
            JOIN pg_attribute b ON (b.attrelid, b.attnum) = (other::oid, other_own)) names
    WHERE own IS NOT NULL
    UNION ALL
    SELECT 'exclusion', jsonb_build_object('relation', relation, 'columns', CASE WHEN attname IS NOT NULL THEN ARRAY[attname] END)
    FROM @extschema@.selectivity_exclusion_settings JOIN pg_class ON oid = relation::oid
        LEFT JOIN pg_attribute ON (attrelid, attnum) = (relation::oid, column_number)
    UNION ALL
    SELECT 'attachment', jsonb_agg(s ORDER BY role) FROM @extschema@.selectivity_attachment_store s
    GROUP BY attachment HAVING bool_or(role IN ('operator', 'function', 'type'))
    ORDER BY 1, 2
$$;
COMMENT ON FUNCTION @extschema@.selectivity_dumped() IS 'the settings of samples, the links, exclusions and attachments, as a dump has them';

-- It is always empty. pg_dump adds the condition to its query, and a restore's rows go to the trigger,
-- which checks the privileges.
CREATE TABLE @extschema@.selectivity_dump (kind text, entry jsonb) USING heap;
SELECT pg_extension_config_dump('@extschema@.selectivity_dump',
    'WHERE false UNION ALL SELECT * FROM @extschema@.selectivity_dumped()');
GRANT SELECT, INSERT ON @extschema@.selectivity_dump TO PUBLIC;
COMMENT ON TABLE @extschema@.selectivity_dump IS 'takes the rows of selectivity_dumped() and restores them';

CREATE FUNCTION @extschema@.selectivity_restore_sample(relation regclass, sample_rows integer, columns name[], origin text DEFAULT NULL) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_restore_sample(regclass, integer, name[], text)
    IS 'internal: stores the settings of a sample, and takes none';

CREATE FUNCTION @extschema@.selectivity_await_sample(name name[], sample_rows integer, columns name[], origin text DEFAULT NULL) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_await_sample(name[], integer, name[], text)
    IS 'internal: keeps the settings of a sample for a materialized view that is still to be created';

CREATE FUNCTION @extschema@.selectivity_await_exclusion(name name[]) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_await_exclusion(name[])
    IS 'internal: keeps an exclusion for a materialized view that is still to be created';

CREATE FUNCTION @extschema@.selectivity_restore_link(
    relation regclass, columns name[], other regclass, other_columns name[], origin text)
RETURNS void LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_restore_link IS 'internal: stores a link, and none of its matches';

CREATE FUNCTION @extschema@.selectivity_restore_settings(entry jsonb) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    sample record;
    parts CONSTANT name[] := parse_ident(entry ->> 'relation');
    found_relation regclass;
BEGIN
    IF cardinality(parts) <> 2 THEN
        RAISE invalid_name USING MESSAGE = 'the name must have a schema';
    END IF;
    SELECT * INTO sample FROM jsonb_to_record(entry) AS given (relation text, sample_rows integer, columns name[], origin text);
    SELECT c.oid INTO found_relation FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = parts[1] AND relname = parts[2];
    IF FOUND THEN
        PERFORM @extschema@.selectivity_restore_sample(found_relation, sample.sample_rows, sample.columns, sample.origin);
    ELSE
        PERFORM @extschema@.selectivity_await_sample(parts, sample.sample_rows, sample.columns, sample.origin);
        RAISE WARNING 'skipped the sample of %, which does not exist', sample.relation
            USING DETAIL = 'If the restore goes on to create a materialized view of that name, that gets the settings.';
    END IF;
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_restore_settings(jsonb) IS 'internal: restores the settings of one sample';

-- `entries` are rows of one attachment: all of them, or else one.
CREATE FUNCTION @extschema@.selectivity_restore_attached(entries jsonb, is_whole boolean) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entry @extschema@.selectivity_attachment_store;
    object oid;
    label text;
BEGIN
    PERFORM @extschema@.selectivity_forget_attached(s) FROM @extschema@.selectivity_attachment_store s
    WHERE is_whole AND attachment = (entries -> 0 ->> 'attachment')::uuid;
    FOR entry IN SELECT * FROM jsonb_populate_recordset(NULL::@extschema@.selectivity_attachment_store, entries) LOOP
        PERFORM @extschema@.selectivity_save_attached(entry);
        CONTINUE WHEN entry.role NOT IN ('operator', 'function');
        object := @extschema@.selectivity_attached_oid(entry);
        label := format('%s %I.%s(%s)', entry.role, entry.schema, entry.name, array_to_string(entry.arguments, ','));
        IF object IS NULL THEN
            RAISE WARNING 'the attachment to % is inactive, because that does not exist', label
                USING HINT = 'Once it does, run: SELECT @extschema@.selectivity_reattach();';
        ELSIF NOT EXISTS (
            SELECT FROM pg_proc WHERE proname = 'selectivity_' || coalesce(entry.kind, 'support') AND oid = CASE entry.role
                WHEN 'operator' THEN (SELECT oprrest::oid FROM pg_operator WHERE oid = object)
                ELSE (SELECT prosupport::oid FROM pg_proc WHERE oid = object) END)
        THEN
            RAISE WARNING 'the attachment to % is inactive', label
                USING HINT = 'Run: SELECT @extschema@.selectivity_reattach();';
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_restore_attached(jsonb, boolean) IS 'internal: restores one attachment';

CREATE FUNCTION @extschema@.selectivity_restore() RETURNS trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 AS $$
DECLARE
    is_dump CONSTANT boolean := TG_WHEN = 'BEFORE';
    kind CONSTANT text := CASE WHEN is_dump THEN to_jsonb(NEW) ->> 'kind' ELSE TG_ARGV[0] END;
    entry CONSTANT jsonb := CASE WHEN is_dump THEN to_jsonb(NEW) -> 'entry'
        WHEN kind = 'sample' THEN to_jsonb(NEW) ELSE jsonb_build_array(NEW) END;
BEGIN
    BEGIN
        IF kind = 'sample' THEN
            PERFORM @extschema@.selectivity_restore_settings(entry);
        ELSIF kind = 'link' THEN
            PERFORM @extschema@.selectivity_restore_link(relation, columns, other, other_columns, origin)
            FROM jsonb_to_record(entry) AS given (relation regclass, columns name[], other regclass, other_columns name[], origin text);
        ELSIF kind = 'exclusion' AND to_regclass(entry ->> 'relation') IS NULL THEN
            PERFORM @extschema@.selectivity_await_exclusion(parse_ident(relation)::name[] || columns)
            FROM jsonb_to_record(entry) AS given (relation text, columns name[]);
        ELSIF kind = 'exclusion' THEN
            PERFORM @extschema@.selectivity_exclude(relation, columns)
            FROM jsonb_to_record(entry) AS given (relation regclass, columns name[]);
        ELSIF kind = 'attachment' THEN
            PERFORM @extschema@.selectivity_restore_attached(entry, is_dump);
        ELSE
            RAISE invalid_parameter_value USING MESSAGE = 'this release does not know its kind';
        END IF;
    EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR data_exception THEN
        IF SQLSTATE = '42501' AND NOT is_dump THEN
            RAISE;
        END IF;
        RAISE WARNING 'skipped the % of %: %', kind, coalesce(entry ->> 'relation', jsonb_path_query_first(entry,
            '$[*] ? (@.role == "operator" || @.role == "function").name') #>> '{}', 'an object'), SQLERRM;
    END;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_restore() IS 'internal: restores a row of a dump, or says why not';

-- Default privileges may withhold these, which any role's dump or restore calls.
GRANT EXECUTE ON FUNCTION @extschema@.selectivity_dumped, @extschema@.selectivity_restore_settings,
    @extschema@.selectivity_restore_sample, @extschema@.selectivity_restore_link, @extschema@.selectivity_exclude,
    @extschema@.selectivity_attached_oid(@extschema@.selectivity_attachment_store)
    TO PUBLIC;

CREATE TRIGGER restore BEFORE INSERT ON @extschema@.selectivity_dump
    FOR EACH ROW EXECUTE FUNCTION @extschema@.selectivity_restore();
ALTER TABLE @extschema@.selectivity_dump ENABLE ALWAYS TRIGGER restore;
CREATE TRIGGER restore INSTEAD OF INSERT ON @extschema@.selectivity_sampled
    FOR EACH ROW EXECUTE FUNCTION @extschema@.selectivity_restore('sample');
CREATE TRIGGER restore INSTEAD OF INSERT ON @extschema@.selectivity_attached
    FOR EACH ROW EXECUTE FUNCTION @extschema@.selectivity_restore('attachment');

-- A subscriber would need the table if a publication had it, and none has an unlogged one. It is
-- logged otherwise, because a dump of a standby leaves out unlogged tables.
CREATE FUNCTION @extschema@.selectivity_follow_publications() RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own pg_class;
    publication name;
    is_covered boolean;
BEGIN
    -- Whoever is changing it may not have seen our command.
    LOCK @extschema@.selectivity_dump IN ACCESS SHARE MODE;
    SELECT * INTO own FROM pg_class WHERE oid = '@extschema@.selectivity_dump'::regclass;
    SELECT pubname INTO publication FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid WHERE prrelid = own.oid;
    IF FOUND THEN
        EXECUTE format('ALTER PUBLICATION %I DROP TABLE @extschema@.selectivity_dump', publication);
        RAISE NOTICE 'left selectivity_dump out of publication %', publication USING DETAIL = 'It is part of pg_selectivity.';
        -- That command has called this function, which has done the rest.
        RETURN;
    END IF;
    is_covered := EXISTS (SELECT FROM pg_publication WHERE puballtables)
        OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnnspid = own.relnamespace);
    IF is_covered AND own.relpersistence = 'p' THEN
        ALTER TABLE @extschema@.selectivity_dump SET UNLOGGED;
    ELSIF NOT is_covered AND own.relpersistence = 'u' THEN
        ALTER TABLE @extschema@.selectivity_dump SET LOGGED;
    END IF;
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_follow_publications() IS 'internal: keeps selectivity_dump out of publications';
SELECT @extschema@.selectivity_follow_publications();


-- EVENT TRIGGERS

CREATE OR REPLACE FUNCTION @extschema@.selectivity_follow_ddl() RETURNS event_trigger
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION @extschema@.selectivity_follow_ddl() IS 'internal: follows renames, detaches and restored materialized views';

CREATE FUNCTION @extschema@.selectivity_follow_attached_drop(schema name, name name) RETURNS void
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
REVOKE ALL ON FUNCTION @extschema@.selectivity_follow_attached_drop(name, name) FROM PUBLIC;
COMMENT ON FUNCTION @extschema@.selectivity_follow_attached_drop(name, name)
    IS 'internal: forgets what was attached to a function or operator that is gone';

-- Whoever drops an object, nothing of it may stay behind.
CREATE OR REPLACE FUNCTION @extschema@.selectivity_follow_tables() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM CASE WHEN object_type IN ('function', 'operator')
        THEN @extschema@.selectivity_follow_attached_drop(address_names[1]::name, address_names[2]::name)
        ELSE @extschema@.selectivity_follow_drop(objid, objsubid) END
    FROM pg_event_trigger_dropped_objects()
    WHERE object_type IN ('function', 'operator', 'table', 'materialized view', 'table column') AND NOT is_temporary;
    -- A negative column stands for a constraint.
    PERFORM @extschema@.selectivity_follow_drop(c.oid, -1)
    FROM pg_event_trigger_dropped_objects() gone JOIN pg_namespace n ON nspname = gone.address_names[1]
        JOIN pg_class c ON relnamespace = n.oid AND relname = gone.address_names[2]::name
    WHERE gone.object_type = 'table constraint' AND NOT gone.is_temporary;
END
$$;
-- The role that installed 0.1.0 may no longer be a superuser.
ALTER FUNCTION @extschema@.selectivity_follow_tables() OWNER TO CURRENT_USER;
COMMENT ON FUNCTION @extschema@.selectivity_follow_tables() IS 'internal: forgets what was stored about dropped objects';

-- Grants on all tables reach ours unasked. A trigger would run as the superuser who restores a dump,
-- so it is refused to all but an extension's script.
CREATE FUNCTION @extschema@.selectivity_guard_stores() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation regclass;
BEGIN
    IF TG_TAG LIKE '%PUBLICATION' THEN
        PERFORM @extschema@.selectivity_follow_publications();
        RETURN;
    END IF;
    FOR relation IN
        SELECT CASE classid WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = objid) ELSE objid END
        FROM pg_event_trigger_ddl_commands() WHERE classid IN ('pg_trigger'::regclass, 'pg_class'::regclass) AND NOT in_extension
    LOOP
        -- A lookup by name finds a relation that is newer than the transaction's snapshot too.
        CONTINUE WHEN NOT EXISTS (
            SELECT FROM unnest('{attached, attachments, dump, exclusions, links, misestimates, sampled, samples, targets}'::text[]) ours
            WHERE (pg_identify_object_as_address('pg_class'::regclass, relation, 0)).object_names
                = parse_ident('@extschema@') || ('selectivity_' || ours));
        IF TG_TAG = 'CREATE TRIGGER' THEN
            RAISE insufficient_privilege USING MESSAGE = format('cannot put a trigger on %s', relation),
                DETAIL = 'It is part of pg_selectivity, and a superuser''s write to it would run other roles'' triggers.';
        END IF;
        CONTINUE WHEN relation <> '@extschema@.selectivity_dump'::regclass;
        IF ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation::oid AND attnum > 0 ORDER BY attnum) <> '{kind,entry}' THEN
            RAISE feature_not_supported USING MESSAGE = format('cannot change the columns of %s', relation),
                DETAIL = 'It is part of pg_selectivity, and no dump would restore.';
        ELSIF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation::oid AND tgname = 'restore' AND tgenabled <> 'A') THEN
            -- A restore with --disable-triggers needs this one.
            ALTER TABLE @extschema@.selectivity_dump ENABLE ALWAYS TRIGGER restore;
        END IF;
        PERFORM @extschema@.selectivity_follow_publications();
    END LOOP;
END
$$;
COMMENT ON FUNCTION @extschema@.selectivity_guard_stores() IS 'internal: keeps our relations whole, and free of triggers and publications';

CREATE EVENT TRIGGER selectivity_before_change ON ddl_command_start
    WHEN TAG IN ('ALTER EXTENSION', 'ALTER FUNCTION', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA',
        'REFRESH MATERIALIZED VIEW')
    EXECUTE FUNCTION @extschema@.selectivity_follow_ddl();
CREATE EVENT TRIGGER selectivity_after_change ON ddl_command_end
    WHEN TAG IN ('ALTER EXTENSION', 'ALTER FUNCTION', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA',
        'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TABLE', 'ALTER TYPE', 'ALTER VIEW',
        'CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW')
    EXECUTE FUNCTION @extschema@.selectivity_follow_ddl();
CREATE EVENT TRIGGER selectivity_after_drop ON sql_drop EXECUTE FUNCTION @extschema@.selectivity_follow_tables();
CREATE EVENT TRIGGER selectivity_guard_stores ON ddl_command_end
    WHEN TAG IN ('ALTER PUBLICATION', 'ALTER TABLE', 'CREATE PUBLICATION', 'CREATE TRIGGER', 'DROP PUBLICATION')
    EXECUTE FUNCTION @extschema@.selectivity_guard_stores();
ALTER EVENT TRIGGER selectivity_before_change ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_after_change ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_guard_stores ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER selectivity_before_change IS 'notes which objects the attachments refer to, and spares the stores a refresh';
COMMENT ON EVENT TRIGGER selectivity_after_change IS 'keeps attachments and samples true to renames and detaches';
COMMENT ON EVENT TRIGGER selectivity_after_drop IS 'forgets what was stored about dropped objects';
COMMENT ON EVENT TRIGGER selectivity_guard_stores IS 'keeps our relations whole, and free of triggers and publications';
