-- Which tables are sampled. A dump has this, and not the values.
CREATE TABLE selectivity_sampled (
    relation regclass PRIMARY KEY,
    sample_rows integer NOT NULL,
    columns name[]
);
SELECT pg_catalog.pg_extension_config_dump('selectivity_sampled', '');
GRANT SELECT ON selectivity_sampled TO PUBLIC;
COMMENT ON TABLE selectivity_sampled IS 'the tables that have a sample, and its settings';

-- Column 0 is a sample's header. src/sample/encoding.rs has the format.
CREATE TABLE selectivity_sample_data (
    relation oid NOT NULL,
    column_number smallint NOT NULL,
    -- For the header, the tables that rows came from.
    sources oid[],
    taken timestamptz NOT NULL,
    content bytea NOT NULL,
    PRIMARY KEY (relation, column_number)
);
ALTER TABLE selectivity_sample_data ALTER content SET STORAGE EXTERNAL;
-- With no policy, this keeps the values even from pg_read_all_data and from default privileges.
ALTER TABLE selectivity_sample_data ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE selectivity_sample_data IS 'sampled values, as sensitive as their tables';

CREATE FUNCTION selectivity_create_sample(relation regclass, sample_rows integer DEFAULT 30000, columns name[] DEFAULT NULL)
RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_create_sample IS 'stores a random sample of a table''s rows, on which predicates are counted';

CREATE FUNCTION selectivity_drop_sample(relation regclass)
RETURNS text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_drop_sample IS 'removes a table''s sample';

CREATE FUNCTION selectivity_refresh_samples()
RETURNS SETOF text LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_refresh_samples IS 'takes anew every sample whose table the caller owns';

CREATE FUNCTION selectivity_sample_state(relation regclass)
RETURNS TABLE (rows bigint, bytes bigint, taken timestamptz, reason text)
LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_sample_state IS 'internal: what is stored for a table, if the caller owns it';

CREATE VIEW selectivity_samples AS
SELECT relation, sample_rows, columns, rows, bytes, taken,
    pg_catalog.clock_timestamp() - taken AS age, reason IS NOT NULL AS stale, reason
FROM selectivity_sampled, selectivity_sample_state(relation);
GRANT SELECT ON selectivity_samples TO PUBLIC;
COMMENT ON VIEW selectivity_samples IS 'the samples of the tables that the caller owns';

CREATE FUNCTION selectivity_follow_drop(relation oid, column_number integer)
RETURNS void LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_follow_drop IS 'internal: removes the sampled values of a table or column that is gone';

CREATE FUNCTION selectivity_follow_rename(new_name name)
RETURNS void LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_follow_rename IS 'internal: stores the new name of a sampled column';
REVOKE ALL ON FUNCTION selectivity_follow_drop, selectivity_follow_rename FROM PUBLIC;

-- Whoever drops or renames a table or column, no value or old name of it may stay behind.
CREATE FUNCTION selectivity_follow_tables() RETURNS event_trigger
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- With no samples the library is not loaded, but an older snapshot cannot tell.
    IF current_setting('transaction_isolation') = 'read committed'
        AND NOT EXISTS (SELECT FROM @extschema@.selectivity_sampled) THEN
        NULL;
    ELSIF TG_EVENT = 'sql_drop' THEN
        PERFORM @extschema@.selectivity_follow_drop(objid, objsubid) FROM pg_event_trigger_dropped_objects()
        WHERE object_type IN ('table', 'materialized view', 'table column') AND NOT is_temporary;
    ELSE
        PERFORM @extschema@.selectivity_follow_rename(attname)
        FROM pg_event_trigger_ddl_commands() JOIN pg_attribute ON (attrelid, attnum) = (objid, objsubid)
        WHERE classid = 'pg_class'::regclass;
    END IF;
END
$$;
COMMENT ON FUNCTION selectivity_follow_tables IS 'internal: follows sampled tables through drops and renames';

CREATE EVENT TRIGGER selectivity_after_table_drop ON sql_drop EXECUTE FUNCTION selectivity_follow_tables();
CREATE EVENT TRIGGER selectivity_after_table_change ON ddl_command_end
    WHEN TAG IN ('ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TABLE', 'ALTER TYPE', 'ALTER VIEW')
    EXECUTE FUNCTION selectivity_follow_tables();
ALTER EVENT TRIGGER selectivity_after_table_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER selectivity_after_table_change ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER selectivity_after_table_drop IS 'removes the sampled values of dropped tables and columns';
COMMENT ON EVENT TRIGGER selectivity_after_table_change IS 'stores the new names of sampled columns';
