-- `make demo` runs this on the flights data, with the operators of tests/data/operators.sql.
SET max_parallel_workers_per_gather = 0;
\pset footer off
\set query 'SELECT f.flight, p.model FROM flights f JOIN planes p USING (tailnum) WHERE f.dest ~~| ''CK'''

\echo
\echo 'The 336,776 flights that left New York in 2013, and a user-defined operator:'
\echo '  a ~~| b  means that a ends with b.'
\echo
\echo :query
SELECT count(*) AS "flights to an airport ending in CK" FROM flights WHERE dest ~~| 'CK';

\echo '1. With no estimator, PostgreSQL expects half of all flights, and hashes every plane.'
\echo
EXPLAIN (ANALYZE, TIMING off, SUMMARY off) :query;

\echo '2. With ours, it runs the operator on the statistics, expects a few hundred, and joins another way.'
\echo
\set ECHO queries
ALTER OPERATOR ~~| (text, text) SET (RESTRICT = selectivity_match, JOIN = selectivity_match_join);
\set ECHO none
\echo
EXPLAIN (ANALYZE, TIMING off, SUMMARY off) :query;

\echo '3. explain_selectivity() shows the rule and the numbers, under each model.'
\set predicate 'dest ~~| ''A'' AND distance BETWEEN 800 AND 1100'
\echo
\set columns 'clause, method, formula, rows, actual_rows AS actual'
\pset title 'auto'
SELECT :columns FROM explain_selectivity('flights', :'predicate', true, 'auto');
\pset title 'rdm'
SELECT :columns FROM explain_selectivity('flights', :'predicate', true, 'rdm');
\pset title 'informix'
SELECT :columns FROM explain_selectivity('flights', :'predicate', true, 'informix');
\pset title 'db2, limited to its uniform method'
SELECT :columns FROM explain_selectivity('flights', :'predicate', true, 'db2', 'uniform');

\echo 'To try your own predicates: make psql'
