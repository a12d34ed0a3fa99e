CREATE FUNCTION explain_selectivity(
    relation regclass, predicate text, actual boolean DEFAULT false,
    model text DEFAULT NULL, method text DEFAULT NULL, statistics jsonb DEFAULT NULL)
RETURNS TABLE (
    node integer, clause text, method text, formula text, selectivity float8, rows float8,
    planner_rows float8, actual_rows bigint, advice text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 5 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_selectivity IS 'the rule and the numbers behind each factor of a predicate';
