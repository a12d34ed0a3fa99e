CREATE FUNCTION selectivity_support(internal) RETURNS internal
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_support IS 'SUPPORT function that estimates a boolean function by running it on the known values';

CREATE FUNCTION selectivity_is_inlined(target regprocedure) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_is_inlined IS 'internal: whether the planner replaces calls of a function by its body';

CREATE FUNCTION selectivity_operator_kind(target regoperator) RETURNS text
LANGUAGE sql STABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    WITH alike AS (
        SELECT o.oid, o.oprnegate, o.oprcode FROM pg_operator o JOIN pg_operator t USING (oprcode)
        WHERE t.oid = target::oid
    ), member AS (
        SELECT amopopr, CASE amname WHEN 'hash' THEN 'eq'
                ELSE (ARRAY['lt', 'le', 'eq', 'ge', 'gt'])[amopstrategy] END AS kind,
            EXISTS (SELECT FROM pg_opclass WHERE opcfamily = amopfamily AND opcdefault) AS standard
        FROM pg_amop JOIN pg_am m ON m.oid = amopmethod WHERE amname IN ('btree', 'hash')
    )
    SELECT coalesce(
        (SELECT kind FROM alike JOIN member ON amopopr = alike.oid
         ORDER BY standard DESC, alike.oid = target::oid DESC, kind LIMIT 1),
        (SELECT 'ne' FROM alike JOIN member ON amopopr = oprnegate WHERE kind = 'eq' LIMIT 1),
        (SELECT CASE
            WHEN oprcode IN ('textlike'::regproc, 'bpcharlike'::regproc, 'namelike'::regproc) THEN 'like'
            WHEN oprcode IN ('elem_contained_by_range'::regproc, 'range_contains_elem'::regproc) THEN 'between'
         END FROM alike LIMIT 1),
        'match')
$$;
COMMENT ON FUNCTION selectivity_operator_kind IS 'internal: what an operator means, by its operator families';

CREATE FUNCTION selectivity_begin_change() RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        RAISE insufficient_privilege USING MESSAGE = 'must be superuser to change attachments',
            HINT = 'Any role can use the # operators and with_selectivity().';
    END IF;
    LOCK @extschema@.selectivity_attached IN SHARE ROW EXCLUSIVE MODE;
END
$$;
COMMENT ON FUNCTION selectivity_begin_change IS 'internal: checks the privilege to attach, and takes its lock';

-- Checks what the three kinds of attachment have in common, and stores one.
-- `current` holds, by role, the estimators that the target has now.
CREATE FUNCTION selectivity_record(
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

    SELECT attachment INTO id FROM @extschema@.selectivity_targets WHERE role = target_role AND object = target;
    -- Where an earlier attachment is still in force, what that one replaced stays on record.
    IF id IS NOT NULL THEN
        SELECT coalesce(jsonb_object_agg(key, value), '{}') INTO current FROM jsonb_each_text(current)
        WHERE NOT @extschema@.selectivity_is_member('pg_proc'::regclass, value::oid);
    END IF;
    id := coalesce(id, gen_random_uuid());
    current := current || jsonb_build_object(target_role, target, given_role, given::oid);
    DELETE FROM @extschema@.selectivity_attached WHERE attachment = id AND current ? role;
    INSERT INTO @extschema@.selectivity_attached
    SELECT id, key, stored.*,
        CASE WHEN key = target_role THEN new_kind END, CASE WHEN key = target_role THEN new_constant END
    FROM jsonb_each_text(current), @extschema@.selectivity_attached_name(key, value::oid) stored
    WHERE value::oid <> 0;
END
$$;
COMMENT ON FUNCTION selectivity_record IS 'internal: checks and stores an attachment';

CREATE FUNCTION selectivity_warn_if_unused(target text, implementation regprocedure, declared boolean)
RETURNS void LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF @extschema@.selectivity_is_inlined(implementation) THEN
        RAISE WARNING '% will be inlined, so its estimator will not be asked', target USING HINT = format(
            'A SET clause stops inlining. Run: ALTER FUNCTION %s SET search_path FROM CURRENT;', implementation);
    ELSIF NOT declared AND (SELECT provolatile = 'v' FROM pg_proc WHERE oid = implementation::oid) THEN
        RAISE WARNING '% is volatile, so it will not be run for an estimate', target USING HINT = format(
            'Declare a constant, or if it has no side effects, run: ALTER FUNCTION %s STABLE;', implementation);
    END IF;
END
$$;
COMMENT ON FUNCTION selectivity_warn_if_unused IS 'internal: warns of an attachment that will have no effect';

CREATE FUNCTION selectivity_attach_operator(
    target regoperator, kind text DEFAULT NULL, constant float8 DEFAULT NULL, estimator regprocedure DEFAULT NULL)
RETURNS text LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kinds text[] := '{eq,ne,lt,le,gt,ge,between,like,match}';
    extended regproc[] := '{eqsel,neqsel,scalarltsel,scalarlesel,scalargtsel,scalargesel}';
    chosen text := coalesce(lower(trim(kind)), @extschema@.selectivity_operator_kind(target));
    declared boolean := constant IS NOT NULL OR estimator IS NOT NULL;
    o pg_operator;
    lost text;
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    SELECT * INTO o FROM pg_operator WHERE oid = target::oid;
    IF NOT FOUND THEN
        RAISE undefined_function USING MESSAGE = format('operator %s does not exist', coalesce(target::text, 'NULL'));
    ELSIF o.oprresult <> 'boolean'::regtype::oid THEN
        RAISE wrong_object_type USING MESSAGE = format('operator %s does not return boolean', target);
    ELSIF chosen <> ALL (kinds) THEN
        RAISE invalid_parameter_value USING MESSAGE = format('unknown kind "%s"', kind),
            HINT = format('Available values: %s.', array_to_string(kinds, ', '));
    END IF;
    PERFORM @extschema@.selectivity_record('operator'::text, o.oid, chosen, constant, estimator,
        jsonb_build_object('restrict', o.oprrest::oid, 'join', o.oprjoin::oid));

    -- Extended statistics serve only the server's estimators, which we can still reach through
    -- another operator on the same function.
    IF NOT declared AND o.oprrest = ANY (extended) AND NOT EXISTS (
        SELECT FROM pg_operator WHERE oprcode = o.oprcode AND oid <> o.oid AND oprrest = ANY (extended)
            AND (oprowner = o.oprowner OR oprowner IN (SELECT oid FROM pg_roles WHERE rolsuper)))
    THEN
        SELECT string_agg(DISTINCT quote_ident(stxname), ', ') INTO lost
        FROM pg_statistic_ext s
            JOIN pg_depend ON classid = 'pg_statistic_ext'::regclass AND objid = s.oid AND refobjid = stxrelid
            JOIN pg_attribute ON attrelid = stxrelid AND attnum = refobjsubid
            JOIN pg_type t ON t.oid = atttypid
        WHERE stxkind && '{f,m}' AND ARRAY[t.oid, t.typbasetype] && ARRAY[nullif(o.oprleft, 0), o.oprright];
        IF lost IS NOT NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('attaching to operator %s would stop it using extended statistics', target),
                DETAIL = format('The server applies %s only through its own estimator %s.', lost, o.oprrest),
                HINT = 'Leave the operator as it is. SET pg_selectivity.scope = all uses both.';
        END IF;
    END IF;

    PERFORM @extschema@.selectivity_set_estimators(o.oid,
        format('@extschema@.selectivity_%s', chosen)::regproc::oid,
        format('@extschema@.selectivity_%s_join', chosen)::regproc::oid);
    PERFORM @extschema@.selectivity_warn_if_unused(
        format('operator %s', target), o.oprcode::oid::regprocedure, declared OR chosen <> 'match');
    RETURN format('operator %s is now estimated %s; it had RESTRICT = %s, JOIN = %s', target,
        coalesce('at ' || constant, 'by ' || estimator::text, 'as ' || chosen || CASE WHEN kind IS NULL THEN ' (inferred)' ELSE '' END),
        coalesce(nullif(o.oprrest::text, '-'), 'NONE'), coalesce(nullif(o.oprjoin::text, '-'), 'NONE'));
END
$$;
COMMENT ON FUNCTION selectivity_attach_operator IS 'gives an operator our RESTRICT and JOIN estimators';

CREATE FUNCTION selectivity_set_estimators(target oid, restriction oid, joining oid) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE (
        SELECT format('ALTER OPERATOR %s.%s (%s, %s) SET (RESTRICT = %s, JOIN = %s)',
            oprnamespace::regnamespace, oprname, coalesce(nullif(oprleft, 0)::regtype::text, 'NONE'), oprright::regtype,
            coalesce(nullif(restriction, 0)::regproc::text, 'NONE'),
            coalesce(CASE WHEN oprleft <> 0 THEN nullif(joining, 0)::regproc::text END, 'NONE'))
        FROM pg_operator WHERE oid = target);
END
$$;
COMMENT ON FUNCTION selectivity_set_estimators IS 'internal: ALTER OPERATOR by OID';

CREATE FUNCTION selectivity_attach_function(
    target regprocedure, constant float8 DEFAULT NULL, estimator regprocedure DEFAULT NULL)
RETURNS text LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    p pg_proc;
    wrapper regoperator;
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    SELECT * INTO p FROM pg_proc WHERE oid = target::oid;
    IF NOT FOUND THEN
        RAISE undefined_function USING MESSAGE = format('function %s does not exist', coalesce(target::text, 'NULL'));
    ELSIF p.prokind <> 'f' OR p.proretset OR p.prorettype <> 'boolean'::regtype::oid THEN
        RAISE wrong_object_type USING MESSAGE = format('%s is not a plain function that returns boolean', target);
    END IF;
    PERFORM @extschema@.selectivity_record('function'::text, p.oid, NULL::text, constant, estimator,
        jsonb_build_object('support', p.prosupport::oid));
    EXECUTE format('ALTER FUNCTION %s SUPPORT @extschema@.selectivity_support', target);
    PERFORM @extschema@.selectivity_warn_if_unused(
        format('function %s', target), target, constant IS NOT NULL OR estimator IS NOT NULL);
    FOR wrapper IN SELECT oid FROM pg_operator WHERE oprcode::oid = p.oid AND oprrest::oid = 0 LOOP
        RAISE NOTICE 'operator % does not use the estimate of its function', wrapper USING HINT = format(
            'Run: SELECT @extschema@.selectivity_attach_operator(%L);', wrapper);
    END LOOP;
    RETURN format('function %s is now estimated %s; it had SUPPORT %s', target,
        coalesce('at ' || constant, 'by ' || estimator::text, 'by running it on the known values'),
        coalesce(nullif(p.prosupport::text, '-'), 'NONE'));
END
$$;
COMMENT ON FUNCTION selectivity_attach_function IS 'gives a boolean function our SUPPORT function';

CREATE FUNCTION selectivity_attach_type(target regtype, scalar regprocedure)
RETURNS text LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    unattached text;
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    IF scalar IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'scalar must not be null';
    ELSIF NOT EXISTS (SELECT FROM pg_type WHERE oid = target::oid) THEN
        RAISE undefined_object USING MESSAGE = format('type %s does not exist', coalesce(target::text, 'NULL'));
    ELSIF (SELECT typtype = 'd' FROM pg_type WHERE oid = target::oid) THEN
        RAISE wrong_object_type USING MESSAGE = format('%s is a domain', target),
            HINT = 'A domain has the positions of its base type.';
    END IF;
    PERFORM @extschema@.selectivity_record('type'::text, target::oid, NULL::text, NULL::float8, scalar, '{}'::jsonb);
    SELECT string_agg(format('@extschema@.selectivity_attach_operator(%L)', oid::regoperator), ', ' ORDER BY oid)
    INTO unattached FROM pg_operator
    WHERE oprleft = target::oid AND NOT @extschema@.selectivity_is_member('pg_proc'::regclass, oprrest::oid)
        AND @extschema@.selectivity_operator_kind(oid::regoperator) IN ('lt', 'le', 'gt', 'ge');
    IF unattached IS NOT NULL THEN
        RAISE NOTICE 'the planner uses these positions only for operators that carry our estimators'
            USING HINT = format('Run: SELECT %s;', unattached);
    END IF;
    RETURN format('type %s now has its positions from %s', target, scalar);
END
$$;
COMMENT ON FUNCTION selectivity_attach_type IS 'gives a type its position on a number line';
