-- selectivity_eq and selectivity_eq_join, and likewise for each other kind of operator.
DO $$
DECLARE
    kind text;
    meaning text;
BEGIN
    FOR kind, meaning IN VALUES
        ('eq', 'an equality'),
        ('ne', 'the negation of an equality'),
        ('lt', 'less than'),
        ('le', 'less than or equal'),
        ('gt', 'greater than'),
        ('ge', 'greater than or equal'),
        ('between', 'a value inside a range'),
        ('like', 'a LIKE pattern match'),
        ('match', 'anything, by running it on the known values')
    LOOP
        EXECUTE pg_catalog.format($sql$
            CREATE FUNCTION %1$I(internal, oid, internal, integer) RETURNS float8
                LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
            CREATE FUNCTION %2$I(internal, oid, internal, smallint, internal) RETURNS float8
                LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
            COMMENT ON FUNCTION %1$I IS 'RESTRICT estimator for an operator that tests %3$s';
            COMMENT ON FUNCTION %2$I IS 'JOIN estimator for an operator that tests %3$s';
        $sql$, 'selectivity_' || kind, 'selectivity_' || kind || '_join', meaning);
    END LOOP;
END
$$;
