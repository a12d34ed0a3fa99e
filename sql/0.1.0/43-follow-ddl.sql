-- Keeps the stored names true whoever renames or drops an object, hence SECURITY DEFINER.
-- It can neither add an attachment nor move one to another object.
CREATE FUNCTION selectivity_follow_ddl() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- Holds each row's object from the start of a command to its end.
    memo CONSTANT text := 'selectivity_internal.objects';
    objects jsonb;
    affected text[];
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
            UPDATE @extschema@.selectivity_attached a SET (schema, name) = (
                SELECT schema, name FROM @extschema@.selectivity_attached_name(a.role, (objects ->> (a.attachment || a.role))::oid))
            WHERE attachment || role = ANY (affected);
        END IF;
    ELSE
        -- A target, or a type's function, takes its whole attachment with it.
        SELECT array_agg(attachment || CASE WHEN role IN ('operator', 'function', 'type', 'scalar') THEN '' ELSE role END)
        INTO affected FROM @extschema@.selectivity_attached a, pg_event_trigger_dropped_objects() d
        WHERE CASE a.role WHEN 'type' THEN d.objid = a.arguments[1]::oid
                ELSE d.address_names = ARRAY[a.schema, a.name]::text[] END
            AND @extschema@.selectivity_attached_oid(a) IS NULL;
        IF affected IS NOT NULL THEN
            DELETE FROM @extschema@.selectivity_attached WHERE ARRAY[attachment::text, attachment || role] && affected;
        END IF;
    END IF;
END
$$;
COMMENT ON FUNCTION selectivity_follow_ddl IS 'internal: follows attached objects through renames and drops';

CREATE EVENT TRIGGER selectivity_before_rename ON ddl_command_start
    WHEN TAG IN ('ALTER EXTENSION', 'ALTER FUNCTION', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA')
    EXECUTE FUNCTION selectivity_follow_ddl();
CREATE EVENT TRIGGER selectivity_after_rename ON ddl_command_end
    WHEN TAG IN ('ALTER EXTENSION', 'ALTER FUNCTION', 'ALTER OPERATOR', 'ALTER ROUTINE', 'ALTER SCHEMA')
    EXECUTE FUNCTION selectivity_follow_ddl();
CREATE EVENT TRIGGER selectivity_after_drop ON sql_drop EXECUTE FUNCTION selectivity_follow_ddl();

-- An operator depends on its estimator, so dropping us would cascade to it, and on to its
-- indexes or to the extension that it is part of.
CREATE FUNCTION selectivity_guard_drop() RETURNS event_trigger
    LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_guard_drop IS 'internal: refuses to drop pg_selectivity while other objects carry its estimators';
CREATE EVENT TRIGGER selectivity_before_drop ON ddl_command_start
    WHEN TAG IN ('DROP EXTENSION', 'DROP OWNED', 'DROP SCHEMA')
    EXECUTE FUNCTION selectivity_guard_drop();

ALTER EVENT TRIGGER selectivity_before_rename ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_after_rename ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_before_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER selectivity_before_rename IS 'notes which objects the attachments refer to';
COMMENT ON EVENT TRIGGER selectivity_after_rename IS 'stores the new names of attached objects';
COMMENT ON EVENT TRIGGER selectivity_after_drop IS 'forgets what was stored about dropped objects';
COMMENT ON EVENT TRIGGER selectivity_before_drop IS 'keeps a drop of pg_selectivity from taking other objects';
