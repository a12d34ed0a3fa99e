CREATE FUNCTION with_selectivity_support(internal) RETURNS internal
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION with_selectivity_support IS 'planner support for with_selectivity';

-- Not STRICT, since a NULL factor must not change the predicate's value.
CREATE FUNCTION with_selectivity(predicate boolean, factor float8) RETURNS boolean
    LANGUAGE c IMMUTABLE PARALLEL SAFE SUPPORT with_selectivity_support AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION with_selectivity IS 'the predicate, which the planner takes to keep that share of the rows';
