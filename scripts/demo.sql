-- `make demo` runs this on the flights data, with the operators of tests/data/operators.sql.
SET max_parallel_workers_per_gather = 0;
\pset tuples_only on
\pset format unaligned
SELECT $$SELECT count(*) FROM flights f
WHERE origin = 'EWR' AND dest = 'IAH' AND distance = 1400 AND carrier = 'UA'
  AND NOT EXISTS (SELECT FROM flights g WHERE g.tailnum = f.tailnum AND month = 1 AND day = 1)$$
AS query \gset

\echo
\echo '1. One call turns it on.'
\echo
SELECT selectivity_enable();

\echo
\echo '2. A slow query on the 336,776 flights that left New York in 2013, run twice:'
\echo
\echo :query
\echo
\timing on
:query;
:query;
\timing off

\echo
\echo '3. selectivity_misestimates has found it.'
\echo
\pset tuples_only off
\pset format aligned
\pset footer off
SELECT relations, operation, calls, rows, actual_rows, state FROM selectivity_misestimates LIMIT 1;
\pset tuples_only on
\pset format unaligned
\echo 'explain_plan_selectivity_text() says why.'
\echo
SELECT line FROM explain_plan_selectivity_text(:'query', actual => true) line
WHERE line ~ '^Node|planned\.$|█|Cause:|correlated';

\echo
\echo '4. The worker repairs it in its next round, here after a second and not a minute.'
\echo
SET pg_selectivity.upkeep_interval = '1s';
DO $$ BEGIN
    FOR tick IN 1..1200 LOOP
        EXIT WHEN NOT EXISTS (SELECT FROM selectivity_misestimates WHERE state = 'waiting');
        PERFORM pg_sleep(0.1);
        COMMIT;
    END LOOP;
END $$;
SELECT 'a sample of ' || relation || ', in ' || pg_size_pretty(bytes) FROM selectivity_samples;

\echo
\echo '5. The same query, twice:'
\echo
\timing on
:query;
:query;
\timing off
SELECT selectivity_disable() \gset

\echo
\echo '6. A user-defined operator, a ~~| b for "a ends with b", has no estimator.'
\echo
\set predicate 'dest ~~| ''CK'''
SELECT explain_selectivity_text('flights', :'predicate', actual => true);

\echo
\echo '7. The same range under the formulas of three other databases, and under ours.'
\echo
\pset tuples_only off
\pset format aligned
\pset footer off
SELECT m AS model, method, rows, actual_rows
FROM unnest('{rdm,informix,db2,auto}'::text[]) m,
     explain_selectivity('flights', 'distance BETWEEN 800 AND 1100', true, m)
WHERE node = 1;

\echo 'To try your own queries: make psql'
