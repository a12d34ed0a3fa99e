-- After the sample is taken the table grows by 13%, all with a new status: the column statistics know it and the sample does not.
DROP TABLE IF EXISTS r62_transfers CASCADE;
CREATE TABLE r62_transfers (id int PRIMARY KEY, status text NOT NULL, ref text NOT NULL, cents int NOT NULL) WITH (autovacuum_enabled = off);
ALTER TABLE r62_transfers ALTER id SET STATISTICS 200;  -- ANALYZE reads every row
INSERT INTO r62_transfers SELECT g, CASE WHEN g % 10 = 0 THEN 'void' ELSE 'paid' END, 'ref' || (100000 + (g + 1) / 2), 100 + g % 5000 FROM generate_series(1, 30000) g;
CREATE INDEX ON r62_transfers (status);
ANALYZE r62_transfers;
-- after sampling:
-- Run this part in a connection that has not loaded the library, so that ANALYZE leaves the sample as it was.
INSERT INTO r62_transfers SELECT g, 'held', 'ref' || (100000 + (g + 1) / 2), 100 + g % 5000 FROM generate_series(30001, 34000) g;
ANALYZE r62_transfers;
-- tables: r62_transfers
-- query: SELECT a.id, b.id FROM r62_transfers a JOIN r62_transfers b ON b.ref = a.ref AND b.id <> a.id WHERE a.status = 'held' AND b.status = 'held'
-- stock estimate: 941
-- actual: 4000
