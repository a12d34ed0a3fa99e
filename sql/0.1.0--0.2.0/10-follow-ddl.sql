-- This comes first, because every drop in this script calls it.
--
-- It writes as its owner on behalf of any role, so it writes as a replica does. That fires only
-- triggers that the table's owner has enabled always. The refusal of a foreign key at the end of its
-- command is not enough, since the same command can drop an attached object before then.
CREATE OR REPLACE FUNCTION selectivity_follow_ddl() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- Holds each row's object from the start of a command to its end.
    memo CONSTANT text := 'selectivity_internal.objects';
    objects jsonb;
    affected text[];
    replication CONSTANT text := 'session_replication_role';
    former CONSTANT text := current_setting(replication);
    -- False only for an owner that is no longer a superuser.
    may_set CONSTANT boolean := has_parameter_privilege(replication, 'SET');
BEGIN
    IF to_regclass('@extschema@.selectivity_attached') IS NULL THEN
        RAISE feature_not_supported USING MESSAGE = 'cannot rename schema @extschema@, which holds pg_selectivity',
            DETAIL = 'The extension''s functions refer to one another by that name.';
    END IF;
    -- Nothing is locked or written unless a row is affected, so other DDL never waits.
    IF TG_EVENT = 'ddl_command_start' THEN
        PERFORM set_config(memo, coalesce(jsonb_object_agg(attachment || role, @extschema@.selectivity_attached_oid(a)), '{}')::text, true)
        FROM @extschema@.selectivity_attached a;
    ELSIF NOT EXISTS (SELECT FROM @extschema@.selectivity_attached) THEN
        NULL;
    ELSIF TG_EVENT = 'ddl_command_end' THEN
        objects := nullif(current_setting(memo, true), '');
        SELECT array_agg(attachment || role) INTO affected FROM @extschema@.selectivity_attached a
        WHERE @extschema@.selectivity_attached_oid(a) IS NULL
            AND (@extschema@.selectivity_attached_name(role, (objects ->> (attachment || role))::oid)).name IS NOT NULL;
        IF affected IS NOT NULL THEN
            -- Having waited for another rename here, the next statement sees its result.
            PERFORM FROM @extschema@.selectivity_attached WHERE attachment || role = ANY (affected) FOR UPDATE;
            PERFORM set_config(replication, 'replica', true) WHERE may_set;
            UPDATE @extschema@.selectivity_attached a SET (schema, name) = (
                SELECT schema, name FROM @extschema@.selectivity_attached_name(a.role, (objects ->> (a.attachment || a.role))::oid))
            WHERE attachment || role = ANY (affected);
            PERFORM set_config(replication, former, true) WHERE may_set;
        END IF;
    ELSE
        -- A target, or a type's function, takes its whole attachment with it.
        SELECT array_agg(attachment || CASE WHEN role IN ('operator', 'function', 'type', 'scalar') THEN '' ELSE role END)
        INTO affected FROM @extschema@.selectivity_attached a, pg_event_trigger_dropped_objects() d
        WHERE CASE a.role WHEN 'type' THEN d.objid = a.arguments[1]::oid
                ELSE d.address_names = ARRAY[a.schema, a.name]::text[] END
            AND @extschema@.selectivity_attached_oid(a) IS NULL;
        IF affected IS NOT NULL THEN
            PERFORM set_config(replication, 'replica', true) WHERE may_set;
            DELETE FROM @extschema@.selectivity_attached WHERE ARRAY[attachment::text, attachment || role] && affected;
            PERFORM set_config(replication, former, true) WHERE may_set;
        END IF;
    END IF;
END
$$;
