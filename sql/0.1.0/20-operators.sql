-- The parser prefers a string type for an untyped literal or parameter. Giving it this one lets
-- the # operators tell '5' from '5'::text, and so read it as the plain operator would.
CREATE TYPE selectivity_literal;
CREATE FUNCTION selectivity_literal_in(cstring) RETURNS selectivity_literal
    LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'textin';
CREATE FUNCTION selectivity_literal_out(selectivity_literal) RETURNS cstring
    LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'textout';
CREATE FUNCTION selectivity_literal_receive(internal) RETURNS selectivity_literal
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'textrecv';
CREATE FUNCTION selectivity_literal_send(selectivity_literal) RETURNS bytea
    LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'textsend';
CREATE TYPE selectivity_literal (
    INPUT = selectivity_literal_in, OUTPUT = selectivity_literal_out,
    RECEIVE = selectivity_literal_receive, SEND = selectivity_literal_send,
    LIKE = text, CATEGORY = 'S', COLLATABLE = true);
COMMENT ON TYPE selectivity_literal IS 'untyped literal or parameter next to a # operator';
COMMENT ON FUNCTION selectivity_literal_in IS 'I/O';
COMMENT ON FUNCTION selectivity_literal_out IS 'I/O';
COMMENT ON FUNCTION selectivity_literal_receive IS 'I/O';
COMMENT ON FUNCTION selectivity_literal_send IS 'I/O';

CREATE FUNCTION selectivity_operator_support(internal) RETURNS internal
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_operator_support IS 'planner support for the # operators';

-- anyelement and anycompatible are resolved apart, so any two types pass through uncast.
-- The functions are STABLE because some plain operators are, such as date < timestamptz.
DO $$
DECLARE
    kind text;
    plain text;
    operands text[];
BEGIN
    FOR kind, plain IN VALUES
        ('eq', '='), ('ne', '<>'), ('lt', '<'), ('le', '<='), ('gt', '>'), ('ge', '>='),
        ('between', '<@'), ('like', '~~')
    LOOP
        FOREACH operands SLICE 1 IN ARRAY ARRAY[
            ['anyelement', 'anycompatible'],
            ['anyelement', 'selectivity_literal'],
            ['selectivity_literal', 'anycompatible'],
            ['selectivity_literal', 'selectivity_literal']]
        LOOP
            EXECUTE pg_catalog.format($sql$
                CREATE FUNCTION selectivity_operator_%1$s(%3$s, %4$s) RETURNS boolean
                    LANGUAGE c STABLE STRICT PARALLEL SAFE SUPPORT selectivity_operator_support
                    AS 'MODULE_PATHNAME';
                CREATE OPERATOR %2$s# (
                    LEFTARG = %3$s, RIGHTARG = %4$s, FUNCTION = selectivity_operator_%1$s,
                    RESTRICT = selectivity_%1$s, JOIN = selectivity_%1$s_join);
                COMMENT ON FUNCTION selectivity_operator_%1$s(%3$s, %4$s)
                    IS 'implementation of the %2$s# operator';
                COMMENT ON OPERATOR %2$s# (%3$s, %4$s) IS '%2$s, estimated by pg_selectivity';
            $sql$, kind, plain, operands[1], operands[2]);
        END LOOP;
    END LOOP;
END
$$;
