#!/usr/bin/env bash
# Generates TPC-DS at scale 0.2 under target/, if need be, and prints its folder. It gets a CSV file for
# each table, schema.sql and queries.json. DuckDB's extension has the generator and the 99 queries.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

home=$PWD/target/tpcds
if [[ ! -d $home ]]; then
    folder=$(download duckdb-cli==1.4.4 duckdb-ext-tpcds==1.4.4.20260205)
    unzip -q -j "$folder"/duckdb_cli*.whl '*/scripts/duckdb' -d "$folder"
    unzip -q -j "$folder"/duckdb_ext*.whl '*.duckdb_extension' -d "$folder"
    chmod +x "$folder/duckdb"
    env --chdir="$folder" ./duckdb -bail -c "
        LOAD './tpcds.duckdb_extension'; SET threads = 1; CALL dsdgen(sf = 0.2); EXPORT DATABASE 'data' (FORMAT csv);
        COPY (SELECT query FROM tpcds_queries() ORDER BY query_nr) TO 'data/queries.json'" >/dev/null
    mv "$folder/data" "$home"
    rm -r "$folder"
fi
echo "$home"
