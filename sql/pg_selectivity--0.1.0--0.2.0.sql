\echo Use ALTER EXTENSION to load this file. \quit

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

-- Under 0.1.0, a role with the TRIGGER or REFERENCES privilege could put code on our tables that a
-- superuser's write would run. The catalog does not say who made a trigger, so all but ours go.
LOCK selectivity_attached, selectivity_sampled, selectivity_sample_data IN SHARE ROW EXCLUSIVE MODE;

DO $$
DECLARE
    path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    ours pg_catalog.oid[];
    planted record;
BEGIN
    -- Other roles may have made functions and operators in our schema.
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    ours := ARRAY(
        SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
        WHERE classid = 'pg_class'::regclass AND deptype = 'e' AND extname = 'pg_selectivity');
    FOR planted IN
        SELECT pg_describe_object(tableoid, oid, 0) AS label, pg_get_constraintdef(oid) AS definition,
            format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) AS removal
        FROM pg_constraint WHERE confrelid = ANY (ours) AND conparentid = 0
        UNION ALL
        SELECT pg_describe_object(tableoid, oid, 0), pg_get_triggerdef(oid),
            format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
        FROM pg_trigger WHERE tgrelid = ANY (ours) AND NOT tgisinternal
            -- Replacing a trigger ends its being enabled always, which only the owner can restore.
            AND (tgname, tgfoid, tgenabled)
                <> ('changed', '@extschema@.selectivity_attached_changed()'::regprocedure::oid, 'A')
        ORDER BY 1
    LOOP
        EXECUTE planted.removal;
        RAISE WARNING 'removed %, which could run another role''s code as a superuser', planted.label
            USING DETAIL = format('It was: %s', planted.definition);
    END LOOP;
    PERFORM set_config('search_path', path, true);
END
$$;

CREATE OR REPLACE TRIGGER changed AFTER INSERT OR DELETE OR UPDATE OF role, schema, name, arguments, kind, constant
    ON selectivity_attached FOR EACH ROW EXECUTE FUNCTION selectivity_attached_changed();
ALTER TABLE selectivity_attached ENABLE ALWAYS TRIGGER changed;
COMMENT ON TRIGGER changed ON selectivity_attached IS 'makes every connection plan again';

-- GRANT ALL ON ALL TABLES, default privileges and pg_write_all_data reach our tables unasked. Row
-- security is no answer: it yields to BYPASSRLS and TRUNCATE, and stops a plain role's pg_dump.
-- The library writes samples without firing triggers, so a table's owner can still take one.
CREATE FUNCTION selectivity_guard_write() RETURNS trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = TG_RELID AND pg_has_role(relowner, 'USAGE')) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('must be superuser or its owner to change table %s', TG_RELID::regclass),
            DETAIL = 'It is part of pg_selectivity, and no privilege on it allows a write.',
            HINT = 'Use the extension''s functions to change attachments and samples.';
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION selectivity_guard_write() IS 'internal: refuses a plain role''s write to one of our tables';

DO $$
DECLARE
    relation text;
BEGIN
    FOR relation IN VALUES ('selectivity_attached'), ('selectivity_sampled'), ('selectivity_sample_data') LOOP
        EXECUTE pg_catalog.format($sql$
            CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %1$I
                FOR EACH STATEMENT EXECUTE FUNCTION selectivity_guard_write();
            CREATE TRIGGER guard_rows AFTER INSERT OR UPDATE OR DELETE ON %1$I
                FOR EACH ROW EXECUTE FUNCTION selectivity_guard_write();
            ALTER TABLE %1$I ENABLE ALWAYS TRIGGER guard, ENABLE ALWAYS TRIGGER guard_rows;
            COMMENT ON TRIGGER guard ON %1$I IS 'refuses a plain role''s write';
            COMMENT ON TRIGGER guard_rows ON %1$I
                IS 'refuses a write by a plain role''s subscription, which fires no statement trigger';
        $sql$, relation);
    END LOOP;
END
$$;

-- A trigger runs as whoever writes to its table, and a cascading foreign key passes that on to the
-- triggers of its own table. A superuser is refused too, since it is they who restore a dump
-- that holds another role's key. Only an extension's script is let through.
CREATE FUNCTION selectivity_guard_triggers() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    command record;
    relation oid;
    repair text;
BEGIN
    FOR command IN SELECT DISTINCT classid, objid FROM pg_event_trigger_ddl_commands() WHERE NOT in_extension LOOP
        FOR relation IN
            SELECT tgrelid FROM pg_trigger WHERE command.classid = 'pg_trigger'::regclass AND oid = command.objid
            UNION ALL
            -- A key that is older than this transaction was made while this guard was disabled.
            SELECT confrelid FROM pg_constraint
            WHERE command.classid = 'pg_class'::regclass AND conrelid = command.objid AND contype = 'f' AND age(xmin) <= 0
        LOOP
            IF EXISTS (SELECT FROM pg_class WHERE oid = relation) THEN
                CONTINUE WHEN NOT EXISTS (
                    SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
                    WHERE classid = 'pg_class'::regclass AND objid = relation AND deptype = 'e' AND extname = 'pg_selectivity');
            ELSE
                -- The table is newer than the transaction's snapshot, so only its name can tell.
                CONTINUE WHEN NOT EXISTS (
                    SELECT FROM pg_identify_object_as_address('pg_class'::regclass, relation, 0)
                    WHERE object_names[1] = (parse_ident('@extschema@'))[1] AND starts_with(object_names[2], 'selectivity_'));
            END IF;
            RAISE insufficient_privilege USING
                MESSAGE = format('cannot put a trigger on %s, or refer to it in a foreign key', relation::regclass),
                DETAIL = 'It is part of pg_selectivity, and a superuser''s write to it would run other roles'' triggers.',
                HINT = 'A superuser who needs one can disable the event trigger selectivity_after_new_trigger meanwhile.';
        END LOOP;
        -- ENABLE TRIGGER ALL, with which pg_restore --disable-triggers ends, forgets ALWAYS.
        FOR repair IN
            SELECT format('ALTER TABLE %s ', tgrelid::regclass) || string_agg(format('ENABLE ALWAYS TRIGGER %I', tgname), ', ')
            FROM pg_trigger JOIN pg_depend d ON d.classid = 'pg_proc'::regclass AND d.objid = tgfoid AND deptype = 'e'
                JOIN pg_extension e ON e.oid = refobjid AND extname = 'pg_selectivity'
            WHERE command.classid = 'pg_class'::regclass AND tgrelid = command.objid AND tgenabled = 'O'
                AND EXISTS (SELECT FROM pg_depend own
                    WHERE own.classid = 'pg_class'::regclass AND own.objid = tgrelid AND own.deptype = 'e' AND own.refobjid = e.oid)
            GROUP BY tgrelid
        LOOP
            EXECUTE repair;
        END LOOP;
    END LOOP;
END
$$;
COMMENT ON FUNCTION selectivity_guard_triggers() IS 'internal: refuses a trigger on one of our tables or views';

CREATE EVENT TRIGGER selectivity_after_new_trigger ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'CREATE SCHEMA', 'CREATE TABLE', 'CREATE TRIGGER')
    EXECUTE FUNCTION selectivity_guard_triggers();
ALTER EVENT TRIGGER selectivity_after_new_trigger ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER selectivity_after_new_trigger IS 'keeps triggers and foreign keys off our tables';
