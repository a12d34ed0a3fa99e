//! Joins get their rows from linked samples.

use super::scope_all::{PARALLEL, all, rows_of};
use crate::harness::*;

/// A tenth of the customers are `vip`. They have 70% of the orders, with all the `rush` ones, and 80% of
/// the tickets, with all the `urgent` ones. Half of the customers have no order. `lot`, `depot` and
/// `region` are independent of all else. A shelf's `aisle` follows from its `bin`.
const TABLES: &str = "
    CREATE FUNCTION mixed(n int, seed int, below int) RETURNS int LANGUAGE sql IMMUTABLE RETURN abs(hashint4extended(n, seed) % below);
    CREATE TABLE customers AS SELECT g AS id, g % 5 AS tenant, g <= 800 AS vip, mixed(g, 1, 10) AS region,
        CASE WHEN g <= 800 THEN mixed(g, 2, 800) + 1 WHEN g % 2 = 0 THEN mixed(g, 2, 7200) + 801 END AS sponsor
        FROM generate_series(1, 8000) g;
    CREATE TABLE orders AS SELECT g AS id, customer, customer % 5 AS tenant, g % 10 < 4 AS rush, mixed(g, 3, 4) AS lot,
        mixed(g, 4, 100) AS depot, bin, bin / 20 AS aisle, CASE WHEN g % 10 < 9 THEN customer END AS payer
        FROM generate_series(1, 24000) g,
            LATERAL (SELECT CASE WHEN g % 10 < 7 THEN mixed(g, 5, 800) + 1 ELSE mixed(g, 5, 3200) + 801 END AS customer,
                CASE WHEN g % 10 < 4 THEN mixed(g, 6, 1000) ELSE mixed(g, 6, 6000) END AS bin) s;
    CREATE TABLE tickets AS SELECT g AS id, g % 10 < 3 AS urgent,
        CASE WHEN g % 10 < 8 THEN mixed(g, 7, 800) + 1 ELSE mixed(g, 7, 2000) + 3001 END AS customer FROM generate_series(1, 9000) g;
    CREATE TABLE shelves AS SELECT g AS bin, g / 20 AS aisle, g < 1000 AS near FROM generate_series(0, 5999) g;
    CREATE TABLE depots AS SELECT g AS id, g % 10 AS region FROM generate_series(0, 99) g;
    ANALYZE customers, orders, tickets, shelves, depots; SET jit = off";

const KEYS: &str = "
    ALTER TABLE customers ADD PRIMARY KEY (id), ADD FOREIGN KEY (sponsor) REFERENCES customers;
    ALTER TABLE shelves ADD PRIMARY KEY (aisle, bin);
    ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers, ADD FOREIGN KEY (aisle, bin) REFERENCES shelves;
    ALTER TABLE tickets ADD FOREIGN KEY (customer) REFERENCES customers";

const SAMPLES: &str = "SELECT selectivity_create_sample(t, 3000) FROM unnest('{customers,orders,tickets,shelves}'::regclass[]) t";

const ORDERED: &str = "customers c JOIN orders o ON o.customer = c.id";
const BOTH_CHILDREN: &str =
    "customers c JOIN orders o ON o.customer = c.id JOIN tickets t ON t.customer = c.id";

/// What follows FROM, and what follows WHERE.
type Join<'a> = (&'a str, &'a str);

fn tune(db: &mut Db, (from, filter): Join) {
    let query = quote(&format!("SELECT * FROM {from} WHERE {filter}"));
    db.run(&format!("SELECT selectivity_tune({query}, 3000)"));
}

/// Each join is planned within the factor, which the server alone misses.
#[track_caller]
fn assert_corrected(db: &mut Db, factor: f64, joins: &[Join]) {
    let mut faults = Vec::new();
    for (from, filter) in joins {
        db.set("scope", "off");
        let (stock, actual) = (db.planned(from, filter), db.actual(from, filter));
        db.set("scope", "all");
        let planned = db.planned(from, filter);
        if q_error(planned, actual) > factor || q_error(stock, actual) <= factor {
            faults.push(format!(
                "{from} WHERE {filter}: planned {planned}, stock {stock}, actual {actual}"
            ));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// With no declared keys, and with them.
#[track_caller]
fn assert_tuning_corrects(factor: f64, joins: &[Join]) {
    for keys in ["", KEYS] {
        let mut db = all(&format!("{TABLES}; {keys}"));
        joins.iter().for_each(|join| tune(&mut db, *join));
        assert_corrected(&mut db, factor, joins);
    }
}

fn tuned(more: &str, join: Join) -> Db {
    let mut db = all(&format!("{TABLES}; {more}"));
    tune(&mut db, join);
    db
}

#[test]
fn an_inner_join_knows_the_filters_of_both_sides() {
    assert_tuning_corrects(
        1.5,
        &[
            (ORDERED, "vip"),
            (ORDERED, "NOT vip"),
            (ORDERED, "vip AND rush"),
            (ORDERED, "c.tenant = 3 AND o.tenant = 3"),
            (ORDERED, "c.tenant IN (1, 2) AND o.tenant IN (1, 2) AND vip"),
        ],
    );
}

#[test]
fn a_key_of_several_columns_is_one_link() {
    let shelved = "orders o JOIN shelves s USING (aisle, bin)";
    assert_tuning_corrects(
        1.5,
        &[
            (shelved, "near"),
            (shelved, "near AND rush"),
            (
                "customers c JOIN orders o ON (o.tenant, o.customer) = (c.tenant, c.id)",
                "vip",
            ),
        ],
    );
}

#[test]
fn neither_side_need_be_unique() {
    let matched = "orders o JOIN tickets t USING (customer)";
    assert_tuning_corrects(
        1.6,
        &[
            (matched, "rush AND urgent"),
            (matched, "rush"),
            (matched, "urgent"),
        ],
    );
}

#[test]
fn a_table_is_joined_to_itself() {
    let sponsored = "customers a JOIN customers b ON a.sponsor = b.id";
    assert_tuning_corrects(
        1.6,
        &[
            (sponsored, "a.vip AND b.vip"),
            (
                "orders a JOIN orders b USING (customer)",
                "a.tenant = 1 AND b.tenant = 1",
            ),
            (
                "tickets a JOIN tickets b USING (customer)",
                "a.urgent AND b.urgent",
            ),
        ],
    );
}

#[test]
fn stars_and_chains_keep_what_their_joins_have_in_common() {
    assert_tuning_corrects(
        2.0,
        &[
            (BOTH_CHILDREN, "true"),
            (BOTH_CHILDREN, "vip AND rush AND urgent"),
            (
                &format!("{ORDERED} JOIN shelves s USING (aisle, bin)"),
                "vip AND near",
            ),
            (
                &format!("{BOTH_CHILDREN} JOIN shelves s USING (aisle, bin)"),
                "near AND urgent",
            ),
        ],
    );
}

#[test]
fn a_cycle_counts_each_condition_once() {
    let cycle = format!("{ORDERED} JOIN depots d ON d.id = o.depot AND d.region = c.region");
    assert_tuning_corrects(2.0, &[(&cycle, "vip"), (&cycle, "vip AND rush")]);
}

#[test]
fn foreign_keys_need_only_samples() {
    assert_corrected(
        &mut all(&format!("{TABLES}; {KEYS}; {SAMPLES}")),
        2.0,
        &[
            (BOTH_CHILDREN, "rush AND urgent"),
            ("customers c LEFT JOIN orders o ON o.customer = c.id", "vip"),
            ("shelves s LEFT JOIN orders o USING (aisle, bin)", "near"),
        ],
    );
}

#[test]
fn two_children_are_joined_through_a_parent_that_is_not_named() {
    let by_call = "ALTER TABLE customers ADD PRIMARY KEY (id);
        SELECT selectivity_create_link(t, '{customer}', 'customers') FROM unnest('{orders,tickets}'::regclass[]) t";
    for setup in [
        format!("{KEYS}; {SAMPLES}"),
        format!("{SAMPLES}; {by_call}"),
    ] {
        assert_corrected(
            &mut all(&format!("{TABLES}; {setup}")),
            1.7,
            &[
                (
                    "orders o JOIN tickets t USING (customer)",
                    "rush AND urgent",
                ),
                (
                    "orders o JOIN tickets t USING (customer) JOIN shelves USING (aisle, bin)",
                    "near AND urgent",
                ),
            ],
        );
    }
}

#[test]
fn a_table_with_no_link_leaves_the_others_counted() {
    let mut db = tuned("", (ORDERED, "true"));
    let inner = format!("{ORDERED} JOIN depots d ON d.id = o.depot");
    let left = format!("{ORDERED} LEFT JOIN depots d ON d.id = o.depot");
    for setup in ["", "SELECT selectivity_create_sample('depots')"] {
        db.run(setup);
        assert_corrected(
            &mut db,
            1.6,
            &[(&inner, "vip AND d.region < 5"), (&left, "vip")],
        );
    }
}

#[test]
fn outer_joins_add_the_rows_with_no_match() {
    assert_tuning_corrects(
        1.5,
        &[
            ("customers c LEFT JOIN orders o ON o.customer = c.id", "vip"),
            (
                "customers c LEFT JOIN orders o ON o.customer = c.id",
                "NOT vip",
            ),
            (
                "orders o RIGHT JOIN customers c ON o.customer = c.id AND rush",
                "vip",
            ),
            (
                "customers c LEFT JOIN orders o ON o.customer = c.id AND rush",
                "true",
            ),
            (
                "(SELECT * FROM customers WHERE NOT vip) c FULL JOIN (SELECT * FROM orders WHERE rush) o ON o.customer = c.id",
                "true",
            ),
        ],
    );
}

#[test]
fn a_full_join_keeps_the_rows_that_a_small_side_leaves_unmatched() {
    let mut db = tuned("", (ORDERED, "true"));
    for (customers, orders) in [("id <= 80", "true"), ("vip AND region = 1", "rush")] {
        let full = format!(
            "(SELECT * FROM customers WHERE {customers}) c FULL JOIN (SELECT * FROM orders WHERE {orders}) o ON o.customer = c.id"
        );
        db.assert_planned_within(1.4, &full, "true");
        db.assert_planned_within(1.4, &full, "c.id IS NULL");
    }
    // Under one row is expected on the left, and no link covers the full join.
    let none = format!("SELECT bin FROM {ORDERED} WHERE c.id > 7900 AND o.id < 0");
    db.assert_planned_within(
        1.2,
        &format!("({none}) s FULL JOIN shelves USING (bin)"),
        "true",
    );
}

#[test]
fn a_condition_on_the_outer_side_alone_denies_a_row_all_its_matches() {
    let on = "o.customer = c.id AND c.region < 3";
    let mut db = tuned("", (ORDERED, "true"));
    let left = format!("customers c LEFT JOIN orders o ON {on}");
    let anti = format!("vip AND NOT EXISTS (SELECT FROM orders o WHERE {on})");
    db.assert_planned_within(1.4, "customers c", &anti);
    assert_corrected(
        &mut db,
        1.5,
        &[(&left, "vip"), (&left, "vip AND o.id IS NULL")],
    );
}

#[test]
fn an_inner_side_may_have_two_tables() {
    // A customer's orders all have a ticket or all have none. Their shelves differ.
    let ticketed =
        "SELECT FROM orders o JOIN tickets t USING (customer) WHERE customer = c.id AND urgent";
    let shelved = "SELECT FROM orders o JOIN shelves USING (aisle, bin) WHERE customer = c.id AND aisle < 150";
    let mut db = tuned(
        "",
        (
            &format!("{BOTH_CHILDREN} JOIN shelves s USING (aisle, bin)"),
            "true",
        ),
    );
    for inner in [ticketed, shelved] {
        for test in ["EXISTS", "NOT EXISTS"] {
            db.assert_planned_within(1.7, "customers c", &format!("{test} ({inner})"));
        }
    }
}

#[test]
fn further_conditions_are_counted_among_the_pairs_of_the_link() {
    let mut db = tuned("", (ORDERED, "true"));
    assert_corrected(
        &mut db,
        1.6,
        &[
            (ORDERED, "o.tenant = c.tenant"),
            (ORDERED, "o.tenant = c.tenant AND vip"),
            (ORDERED, "o.tenant >= c.tenant"),
            (ORDERED, "o.payer <= c.id AND vip"),
        ],
    );
}

#[test]
fn a_semi_join_counts_a_row_once() {
    assert_tuning_corrects(
        1.5,
        &[
            (
                "customers c",
                "vip AND EXISTS (SELECT FROM orders WHERE customer = c.id)",
            ),
            (
                "customers c",
                "id IN (SELECT customer FROM orders WHERE rush)",
            ),
            (
                "orders o",
                "customer IN (SELECT id FROM customers WHERE vip)",
            ),
            (
                "tickets t",
                "NOT urgent AND EXISTS (SELECT FROM customers c WHERE c.id = t.customer AND vip)",
            ),
        ],
    );
}

#[test]
fn an_anti_join_counts_the_rows_with_no_match() {
    assert_tuning_corrects(
        1.5,
        &[
            (
                "customers c",
                "id > 4000 AND NOT EXISTS (SELECT FROM orders WHERE customer = c.id)",
            ),
            (
                "customers c",
                "NOT EXISTS (SELECT FROM orders WHERE customer = c.id AND rush)",
            ),
            (
                "orders o",
                "NOT EXISTS (SELECT FROM customers c WHERE c.id = o.customer AND vip)",
            ),
        ],
    );
}

#[test]
fn so_does_a_left_join_that_is_tested_for_null() {
    let left = "customers c LEFT JOIN orders o ON o.customer = c.id";
    assert_tuning_corrects(
        1.5,
        &[
            (left, "o.id IS NULL"),
            (left, "o.customer IS NULL AND c.id > 4000"),
            (&format!("{left} AND rush"), "o.id IS NULL"),
        ],
    );
}

#[test]
fn not_in_is_an_anti_join_that_a_null_defeats() {
    assert_tuning_corrects(
        1.5,
        &[
            (
                "customers",
                "id NOT IN (SELECT customer FROM orders WHERE rush)",
            ),
            (
                "customers",
                "id > 4000 AND id NOT IN (SELECT customer FROM orders)",
            ),
            // The list has NULLs, unless its filter removes them.
            ("customers", "id NOT IN (SELECT payer FROM orders)"),
            (
                "customers",
                "id NOT IN (SELECT payer FROM orders WHERE rush)",
            ),
        ],
    );
}

#[test]
fn a_null_defeats_not_in_beside_a_filter_that_keeps_the_null() {
    assert_tuning_corrects(
        1.6,
        &[
            // Half of these customers have no sponsor.
            (
                "customers",
                "id > 4000 AND sponsor NOT IN (SELECT id FROM customers WHERE id > 3000)",
            ),
            (
                "customers",
                "id NOT IN (SELECT payer FROM orders WHERE lot = 1)",
            ),
        ],
    );
}

#[test]
fn a_null_key_fails_not_in_only_if_it_passes_the_filter_and_the_list_has_a_row() {
    assert_tuning_corrects(
        1.4,
        &[
            (
                "customers",
                "vip AND sponsor NOT IN (SELECT id FROM customers WHERE NOT vip)",
            ),
            (
                "customers",
                "sponsor NOT IN (SELECT id FROM customers WHERE id < 0)",
            ),
        ],
    );
}

#[test]
fn not_in_is_the_servers_if_its_list_may_be_switched_off() {
    let mut db = tuned("", ("customers", "id NOT IN (SELECT payer FROM orders)"));
    for never in ["now() IS NULL", "false"] {
        let filter = format!("id NOT IN (SELECT payer FROM orders WHERE {never})");
        // The server takes half of the rows to pass, and all do.
        db.assert_planned_within(2.0, "customers", &filter);
    }
}

#[test]
fn a_parameterized_scan_has_the_rows_of_one_lookup() {
    let mut db = tuned(
        "CREATE INDEX by_customer ON orders (customer)",
        (ORDERED, "true"),
    );
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off; SET enable_bitmapscan = off");
    for filter in ["vip", "vip AND rush"] {
        let query = format!("SELECT * FROM {ORDERED} WHERE {filter}");
        let each = db.actual(ORDERED, filter) / db.actual("customers", "vip");
        let planned = rows_of(&mut db, &query, "using by_customer");
        assert!(
            q_error(planned, each) < 1.6,
            "{filter}: {planned} for {each}"
        );
        assert_corrected(&mut db, 1.5, &[(ORDERED, filter)]);
    }
}

#[test]
fn a_parallel_join_has_a_workers_share() {
    let mut db = tuned("", (ORDERED, "true"));
    let actual = db.actual(ORDERED, "vip");
    db.run(&format!(
        "{PARALLEL}; SET parallel_leader_participation = off"
    ));
    let query = format!("SELECT * FROM {ORDERED} WHERE vip");
    assert_has(&db.shape(&query), "Workers Planned: 2");
    for (node, rows) in [("Gather", actual), ("Hash Join", actual / 2.0)] {
        let planned = rows_of(&mut db, &query, node);
        assert!(q_error(planned, rows) < 1.5, "{node}: {planned} for {rows}");
    }
}

#[test]
fn the_joins_of_partitions_add_up_to_the_whole() {
    let parted = "c JOIN o ON o.customer = c.id";
    let mut db = tuned(
        "CREATE TABLE c (LIKE customers) PARTITION BY HASH (id); CREATE TABLE o (LIKE orders) PARTITION BY HASH (customer);
         DO $$ BEGIN FOR n IN 0..5 LOOP
             EXECUTE format('CREATE TABLE %s%s PARTITION OF %1$s FOR VALUES WITH (MODULUS 3, REMAINDER %2$s)', ('{c,o}'::text[])[n / 3 + 1], n % 3);
         END LOOP; END $$;
         INSERT INTO c TABLE customers; INSERT INTO o TABLE orders; ANALYZE c, o",
        (parted, "true"),
    );
    assert_corrected(&mut db, 1.5, &[(parted, "vip")]);
    let actual = db.actual(parted, "vip");
    // A nested loop is far cheaper for each partition than for the whole, so this plan is no close call.
    db.run(
        "SET enable_partitionwise_join = on; SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    let query = format!("SELECT * FROM {parted} WHERE vip");
    assert_eq!(db.shape(&query).matches("Nested Loop").count(), 3);
    for (node, rows) in [("Append", actual), ("Nested Loop", actual / 3.0)] {
        let planned = rows_of(&mut db, &query, node);
        assert!(q_error(planned, rows) < 1.7, "{node}: {planned} for {rows}");
    }
}

#[test]
fn partitions_of_unequal_sizes_get_unequal_shares() {
    let parted = "c JOIN o ON o.customer = c.id";
    let mut db = tuned(
        "CREATE TABLE c (LIKE customers) PARTITION BY RANGE (id); CREATE TABLE o (LIKE orders) PARTITION BY RANGE (customer);
         CREATE TABLE c0 PARTITION OF c FOR VALUES FROM (1) TO (801); CREATE TABLE c1 PARTITION OF c FOR VALUES FROM (801) TO (8001);
         CREATE TABLE o0 PARTITION OF o FOR VALUES FROM (1) TO (801); CREATE TABLE o1 PARTITION OF o FOR VALUES FROM (801) TO (8001);
         INSERT INTO c TABLE customers; INSERT INTO o TABLE orders; ANALYZE c, o",
        (parted, "true"),
    );
    // The filter is on the smaller table, and keeps all of one partition and a tenth of the other.
    let actual = ["vip", "NOT vip AND region = 1"].map(|filter| db.actual(parted, filter));
    db.run(
        "SET enable_partitionwise_join = on; SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    let plan = db.text(&format!(
        "EXPLAIN SELECT * FROM {parted} WHERE vip OR region = 1"
    ));
    let loops = plan.lines().filter(|line| line.contains("Nested Loop"));
    let rows = loops.map(|line| line.split(['=', ' ']).rev().nth(2).unwrap());
    let planned: Vec<f64> = rows.map(|rows| rows.parse().unwrap()).collect();
    assert_eq!(planned.len(), 2, "{plan}");
    for (planned, actual) in planned.into_iter().zip(actual) {
        assert!(q_error(planned, actual) < 1.6, "{actual}: {plan}");
    }
}

#[test]
fn a_generic_plan_counts_all_but_the_parameter() {
    let mut db = tuned("", (ORDERED, "true"));
    db.run("SET plan_cache_mode = force_generic_plan");
    for filter in ["vip AND lot = $1", "vip AND rush AND region = $1"] {
        db.run(&format!(
            "DEALLOCATE ALL; PREPARE q (int) AS SELECT * FROM {ORDERED} WHERE {filter}"
        ));
        assert_has(&db.shape("EXECUTE q (1)"), "$1");
        let (planned, actual) = (
            db.plan_rows("EXECUTE q (1)"),
            db.actual(ORDERED, &filter.replace("$1", "1")),
        );
        assert!(
            q_error(planned, actual) < 1.7,
            "{filter}: {planned} for {actual}"
        );
    }
}

#[test]
fn the_rows_depend_neither_on_the_order_in_from_nor_on_the_search() {
    let mut tables = ["customers c", "orders o", "tickets t", "shelves s"];
    let filter = "o.customer = c.id AND t.customer = c.id AND (s.aisle, s.bin) = (o.aisle, o.bin) AND vip AND near AND urgent";
    let first = tables.join(", ");
    let mut db = tuned("", (&first, filter));
    assert_corrected(&mut db, 2.0, &[(&first, filter)]);
    let expected = db.planned(&first, filter);
    let mut random = fastrand::Rng::with_seed(1);
    for search in ["RESET geqo_threshold", "SET geqo_threshold = 2"] {
        db.run(search);
        for _ in 0..12 {
            random.shuffle(&mut tables);
            assert_eq!(
                db.planned(&tables.join(", "), filter),
                expected,
                "{search}: {tables:?}"
            );
        }
    }
}

#[test]
fn with_no_evidence_the_rows_lean_high() {
    // Two orders pass, and a sampled one stands for eighty.
    let mut db = all(&format!(
        "{TABLES}; UPDATE orders SET rush = true WHERE id IN (8, 9)"
    ));
    let filter = "NOT vip AND rush";
    let actual = db.actual(ORDERED, filter);
    assert_eq!(actual, 2.0);
    for _ in 0..5 {
        db.run("SELECT selectivity_create_sample('customers', 300), selectivity_create_sample('orders', 300),
            selectivity_create_link('orders', '{customer}', 'customers', '{id}')");
        // Independence gives 8,640.
        let planned = db.planned(ORDERED, filter);
        assert!((actual..2000.0).contains(&planned), "{planned}");
    }
}

/// Each of 10,000 keys has one row in either child, and the first ten have 300 more.
const HOT: &str = "
    CREATE TABLE p AS SELECT g AS id FROM generate_series(11, 10000) g; ALTER TABLE p ADD PRIMARY KEY (id);
    CREATE TABLE a AS SELECT CASE WHEN g <= 10000 THEN g ELSE g % 10 + 1 END AS id FROM generate_series(1, 13000) g;
    CREATE TABLE b AS TABLE a; ANALYZE p, a, b; SET jit = off";
const HOT_PARENTS: &str = "INSERT INTO p SELECT generate_series(1, 10)";
const HOT_LINKS: &str =
    "SELECT selectivity_create_link(t, '{id}', 'p') FROM unnest('{a,b}'::regclass[]) t";
const HOT_JOINS: [&str; 2] = [
    "a JOIN b USING (id)",
    "p JOIN a USING (id) JOIN b USING (id)",
];

#[test]
fn counting_reads_on_past_rows_that_look_alike_if_some_keys_are_hot() {
    let mut db = all(&format!("{HOT}; {HOT_PARENTS}; ANALYZE p"));
    for _ in 0..3 {
        db.run(&format!(
            "SELECT selectivity_create_sample('p'); {HOT_LINKS}"
        ));
        for from in HOT_JOINS {
            db.assert_planned_within(2.0, from, "true");
        }
    }
}

#[test]
fn two_children_meet_on_hot_keys_that_their_parents_sample_lacks() {
    let mut db = all(&format!(
        "{HOT}; SELECT selectivity_create_sample('p', 1000); {HOT_PARENTS}; {HOT_LINKS}"
    ));
    for from in HOT_JOINS {
        db.assert_planned_within(2.0, from, "true");
    }
}

#[test]
fn an_aged_link_still_counts_and_allows_for_the_new_rows() {
    // Every parent has a child, and the early ones have nine.
    let mut db = all(
        "CREATE TABLE p AS SELECT g AS id, g <= 2000 AS early FROM generate_series(1, 8000) g;
         CREATE TABLE c AS SELECT g AS id, CASE WHEN g <= 8000 THEN g ELSE g % 2000 + 1 END AS parent FROM generate_series(1, 24000) g;
         ANALYZE p, c; SELECT pg_stat_force_next_flush()",
    );
    db.run("SELECT selectivity_create_link('c', '{parent}', 'p', '{id}')");
    // The library is not loaded there, so ANALYZE leaves the samples, as autovacuum does.
    Db::connect(&db.name).run(
        "INSERT INTO p SELECT g, false FROM generate_series(8001, 8800) g;
         INSERT INTO c SELECT g, g % 8000 + 1 FROM generate_series(24001, 26400) g; ANALYZE p, c",
    );
    let joined = "p JOIN c ON c.parent = p.id";
    assert_corrected(&mut db, 1.5, &[(joined, "early")]);
    db.assert_planned_within(1.5, joined, "c.id > 24000");
    db.assert_planned_within(1.5, "p", "NOT EXISTS (SELECT FROM c WHERE parent = p.id)");
}

#[test]
fn an_aged_link_follows_a_filter_that_keeps_far_fewer_rows_or_far_more() {
    let mut db = tuned("SELECT pg_stat_force_next_flush()", (ORDERED, "true"));
    Db::connect(&db.name).run(
        "UPDATE orders SET depot = 100 WHERE depot < 10 AND id > 2400; ANALYZE orders; SELECT pg_stat_force_next_flush()",
    );
    for filter in [
        "depot < 10",
        "depot < 10 AND vip",
        "depot = 100",
        "depot = 100 AND vip",
    ] {
        db.assert_planned_within(2.0, ORDERED, filter);
    }
}
