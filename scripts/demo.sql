-- `make demo` runs this on the flights data, with the operators of tests/data/operators.sql.
SET max_parallel_workers_per_gather = 0;
\pset tuples_only on
\pset format unaligned
SELECT $$SELECT f.flight, p.model
FROM flights f JOIN planes p USING (tailnum)
WHERE f.carrier = 'HA' AND p.manufacturer = 'AIRBUS' AND p.seats > 300$$ AS query \gset

\echo
\echo 'Of the 336,776 flights that left New York in 2013, those of one airline on large planes:'
\echo
\echo :query
\echo
\echo '1. Where does the plan go wrong, and why?'
\echo
SELECT explain_plan_selectivity_text(:'query', actual => true);

\echo
\echo '2. selectivity_tune() takes the samples and links that the statement needs.'
\echo
SELECT count(*) || ' objects made' FROM selectivity_tune(:'query');
SET pg_selectivity.scope = 'all';
\echo
SELECT explain_plan_selectivity_text(:'query', actual => true);
RESET pg_selectivity.scope;

\echo
\echo '3. A user-defined operator, a ~~| b for "a ends with b", has no estimator.'
\echo
\set predicate 'dest ~~| ''CK'''
SELECT explain_selectivity_text('flights', :'predicate', actual => true);

\echo
\echo '4. The same range under the formulas of three other databases, and under ours.'
\echo
\pset tuples_only off
\pset format aligned
\pset footer off
SELECT m AS model, method, rows, actual_rows
FROM unnest('{rdm,informix,db2,auto}'::text[]) m,
     explain_selectivity('flights', 'distance BETWEEN 800 AND 1100', true, m)
WHERE node = 1;

\echo 'To try your own queries: make psql'
