-- Whatever is no longer ours in the catalog was put there by someone else, and stays.
CREATE FUNCTION selectivity_detach(target selectivity_targets) RETURNS text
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
    DELETE FROM @extschema@.selectivity_attached WHERE attachment = target.attachment;
    RETURN format('%s %s is detached', target.role, coalesce(
        CASE target.role
            WHEN 'operator' THEN target.object::regoperator::text
            WHEN 'function' THEN target.object::regprocedure::text
            ELSE target.object::regtype::text
        END, target.name::text));
END
$$;
COMMENT ON FUNCTION selectivity_detach IS 'internal: undoes one attachment';

DO $$
DECLARE
    role text;
    alias text;
BEGIN
    FOR role, alias IN VALUES ('operator', 'regoperator'), ('function', 'regprocedure'), ('type', 'regtype') LOOP
        EXECUTE pg_catalog.format($sql$
            CREATE FUNCTION selectivity_detach_%1$s(target %2$s) RETURNS text
            LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $body$
            DECLARE
                done text;
            BEGIN
                PERFORM @extschema@.selectivity_begin_change();
                SELECT @extschema@.selectivity_detach(t) INTO done
                FROM @extschema@.selectivity_targets t WHERE role = '%1$s' AND object = target::oid;
                IF NOT FOUND THEN
                    RAISE undefined_object USING MESSAGE = concat('nothing is attached to %1$s ', target);
                END IF;
                RETURN done;
            END
            $body$;
            COMMENT ON FUNCTION selectivity_detach_%1$s IS 'puts back what the %1$s had before it was attached';
        $sql$, role, alias);
    END LOOP;
END
$$;

CREATE FUNCTION selectivity_detach_all() RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    RETURN QUERY SELECT @extschema@.selectivity_detach(t) FROM @extschema@.selectivity_targets t WHERE attachment IS NOT NULL;
    -- What was put back may be an estimator of ours that a definition names directly.
    RETURN QUERY SELECT @extschema@.selectivity_detach(t) FROM @extschema@.selectivity_targets t;
END
$$;
COMMENT ON FUNCTION selectivity_detach_all IS 'undoes every attachment, and removes our estimators wherever they are named directly';

CREATE FUNCTION selectivity_reattach() RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    lost record;
BEGIN
    PERFORM @extschema@.selectivity_begin_change();
    FOR lost IN SELECT * FROM @extschema@.selectivity_attachments WHERE status IN ('drifted', 'missing') LOOP
        BEGIN
            IF lost.status = 'missing' THEN
                RAISE undefined_object USING MESSAGE = 'it, or a function that it refers to, does not exist';
            ELSIF lost.target_type = 'operator' THEN
                RETURN NEXT @extschema@.selectivity_attach_operator(
                    lost.target::regoperator, lost.kind, lost.constant, lost.estimator::regprocedure);
            ELSE
                RETURN NEXT @extschema@.selectivity_attach_function(
                    lost.target::regprocedure, lost.constant, lost.estimator::regprocedure);
            END IF;
        EXCEPTION WHEN syntax_error_or_access_rule_violation OR object_not_in_prerequisite_state THEN
            RAISE WARNING 'could not reattach % %: %', lost.target_type, lost.target, SQLERRM;
        END;
    END LOOP;
END
$$;
COMMENT ON FUNCTION selectivity_reattach IS 'repairs attachments lost to a restore, an upgrade or a redeployed function';
