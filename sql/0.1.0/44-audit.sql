CREATE FUNCTION selectivity_audit() RETURNS TABLE (target text, problem text, fix text)
LANGUAGE sql STABLE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
    WITH stock (kind, restriction, joining, direction) AS (
        VALUES ('eq', 'eqsel', 'eqjoinsel', 'eq'), ('ne', 'neqsel', 'neqjoinsel', 'ne'),
            ('lt', 'scalarltsel', 'scalarltjoinsel', 'below'), ('le', 'scalarlesel', 'scalarlejoinsel', 'below'),
            ('gt', 'scalargtsel', 'scalargtjoinsel', 'above'), ('ge', 'scalargesel', 'scalargejoinsel', 'above')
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
    )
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
            AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
        THEN NOT @extschema@.selectivity_is_inlined(oid::regprocedure) END
    ORDER BY 1
$$;
COMMENT ON FUNCTION selectivity_audit IS 'operators and boolean functions with a missing, constant or wrong estimator';
