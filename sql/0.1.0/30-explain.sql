CREATE FUNCTION explain_selectivity(
    relation regclass, predicate text, actual boolean DEFAULT false,
    model text DEFAULT NULL, method text DEFAULT NULL, statistics jsonb DEFAULT NULL)
RETURNS TABLE (
    node integer, clause text, method text, formula text, selectivity float8, rows float8,
    planner_rows float8, actual_rows bigint, advice text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 5 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_selectivity IS 'the rule and the numbers behind each factor of a predicate';

CREATE FUNCTION explain_selectivity_json(
    relation regclass, predicate text, actual boolean DEFAULT false,
    model text DEFAULT NULL, method text DEFAULT NULL, statistics jsonb DEFAULT NULL)
RETURNS jsonb LANGUAGE c VOLATILE PARALLEL UNSAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_selectivity_json IS 'explain_selectivity as a tree, with each rule''s id and inputs';

CREATE FUNCTION explain_selectivity_text(
    relation regclass, predicate text, actual boolean DEFAULT false,
    model text DEFAULT NULL, method text DEFAULT NULL, statistics jsonb DEFAULT NULL)
RETURNS SETOF text LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 30 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_selectivity_text IS 'explain_selectivity as lines to read, with pictures of the distributions';

CREATE FUNCTION explain_query_selectivity(
    query text, actual boolean DEFAULT false, model text DEFAULT NULL, method text DEFAULT NULL)
RETURNS TABLE (
    relation text, node integer, clause text, method text, formula text, selectivity float8, rows float8,
    planner_rows float8, actual_rows bigint, advice text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_query_selectivity IS 'explain_selectivity for every filter and join condition of a statement';

CREATE FUNCTION explain_access_paths(
    relation regclass, predicate text,
    model text DEFAULT NULL, method text DEFAULT NULL, statistics jsonb DEFAULT NULL)
RETURNS TABLE (
    path text, clause text, selectivity float8, rows float8, depth float8, keys_per_page float8,
    cost float8, chosen boolean, planner_chosen boolean)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 5 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION explain_access_paths IS 'the table scan and each B-tree index that can serve a predicate, costed as Raima does';

CREATE FUNCTION selectivity_histogram(relation regclass, column_name name)
RETURNS TABLE (kind text, low text, high text, rows float8, bar text)
LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 200 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION selectivity_histogram IS 'a column''s common values and buckets';

-- The body is bound now, so the caller's search path applies to the predicate alone.
CREATE FUNCTION selectivity_compare(relation regclass, predicate text, actual boolean DEFAULT false)
RETURNS TABLE (model text, method text, selectivity float8, rows float8, actual_rows bigint, q_error float8)
LANGUAGE sql VOLATILE PARALLEL UNSAFE ROWS 14
BEGIN ATOMIC
    WITH best AS MATERIALIZED (
        SELECT explain_selectivity_json(relation, predicate, actual, 'auto'::text, 'sample'::text, NULL::jsonb) AS tree
    ), estimates AS (
        SELECT 0::int8 AS first, 0::int8 AS second, 'planner' AS name, NULL AS evidence,
            (tree #>> '{root,planner_rows}'::text[])::float8 AS kept,
            least(1, (tree #>> '{root,planner_rows}'::text[])::float8 / greatest(1, (tree ->> 'table_rows'::text)::float8)) AS factor
        FROM best
        UNION ALL
        SELECT first, second, name, evidence, e.rows, e.selectivity
        FROM ROWS FROM (pg_catalog.unnest('{auto,rdm,informix,db2}'::text[])) WITH ORDINALITY models (name, first),
            ROWS FROM (pg_catalog.unnest('{sample,histogram,uniform,default}'::text[])) WITH ORDINALITY methods (evidence, second),
            explain_selectivity(relation, predicate, false, name, evidence, NULL::jsonb) e
        WHERE e.node = 1 AND (evidence <> 'sample' OR name = 'auto')
    )
    SELECT name, evidence, factor, kept, counted, CASE WHEN counted IS NOT NULL THEN
        greatest(kept, counted::float8, 1) / least(greatest(kept, 1), greatest(counted::float8, 1)) END
    FROM estimates, (SELECT (tree #>> '{root,actual_rows}'::text[])::int8 AS counted FROM best) truth
    ORDER BY first, second;
END;
COMMENT ON FUNCTION selectivity_compare IS 'the estimate of every model and method beside the planner''s';
