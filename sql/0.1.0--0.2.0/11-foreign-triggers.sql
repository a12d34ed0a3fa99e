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
