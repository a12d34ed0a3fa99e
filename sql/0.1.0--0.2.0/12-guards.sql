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
    END LOOP;
END
$$;
COMMENT ON FUNCTION selectivity_guard_triggers() IS 'internal: refuses a trigger on one of our tables or views';

CREATE EVENT TRIGGER selectivity_after_new_trigger ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'CREATE SCHEMA', 'CREATE TABLE', 'CREATE TRIGGER')
    EXECUTE FUNCTION selectivity_guard_triggers();
ALTER EVENT TRIGGER selectivity_after_new_trigger ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER selectivity_after_new_trigger IS 'keeps triggers and foreign keys off our tables';
