# Made-up objects, as R saves them. Run in this folder: Rscript make.R
library(network)
library(spatstat.geom)
net <- network.initialize(5, directed = TRUE)
network.vertex.names(net) <- c("ann", "bo", "cy", "di", "ed")
net %v% "office" <- c("north", "north", "south", NA, "south")
net %v% "age" <- c(30, 41, 52, 28, 35)
add.edges(net, c(1, 2, 3, 4, 1), c(2, 1, 4, 1, 5))
set.edge.attribute(net, "na", TRUE, 4)
set.edge.attribute(net, "hours", c(1, 2, 3, 4, 5))
delete.edges(net, 5)
net %n% "gap" <- abs(outer(1:5, 1:5, "-"))
saveRDS(net, "network.rds")
events <- network(matrix(c(1, 0, 1, 1, 0, 1), 2), bipartite = 2, directed = FALSE)
waves <- list(net, net)
save(events, net, waves, file = "networks.rda")
graph <- igraph::make_graph(c("a", "b", "b", "c"), isolates = "d", directed = FALSE)
igraph::V(graph)$size <- 1:4
igraph::E(graph)$weight <- c(2, 0)
saveRDS(graph, "igraph.rds")
window <- owin(poly = list(list(x = c(0, 9, 9, 0), y = c(0, 0, 6, 6)), list(x = c(2, 2, 4, 4), y = c(2, 4, 4, 2))))
trees <- ppp(c(1, 5, 8), c(1, 5, 3), window, marks = factor(c("oak", "ash", "oak"), c("oak", "ash")))
saveRDS(trees, "trees.rds")
saveRDS(trees %mark% data.frame(kind = c("a", "b", "a"), girth = c(1.5, 2, 3)), "girths.rds")
saveRDS(owin(c(0, 3), c(0, 2), mask = matrix(c(TRUE, TRUE, TRUE, FALSE, FALSE, FALSE), 2)), "mask.rds")
soil <- factor(c("wet", "dry", "dry", "wet", "wet", "wet"), c("wet", "dry"))
dim(soil) <- c(2, 3)
extra <- list(height = im(matrix(c(1:5, NA), 2), xrange = c(0, 9), yrange = c(0, 6)), soil = im(soil, xrange = c(0, 9), yrange = c(0, 6)))
save(trees, extra, file = "plot.rda")
saveRDS(data.frame(often = factor(c("never", "always", "some"), c("never", "some", "always"), ordered = TRUE), sure = c(1, 3, 2)), "ratings.rds")

# A workspace of the named objects. Tests pick one of them with sheet=.
workspace <- function(file, ...) save(list = names(list(...)), envir = list2env(list(...)), file = file, compress = "xz")

# The package sf.
library(sf)
stems <- data.frame(plot = c(7, 8, 9), height = c(1.5, 2.5, 3.5), kind = factor(c("oak", "ash", "oak"), c("oak", "elm", "ash")), east = c(1, 5, 8), north = c(1, 5, 3))
as_points <- function(...) st_as_sf(stems, coords = c("east", "north"), ...)
square <- function(x, y, side) cbind(x + side * c(0, 1, 1, 0, 0), y + side * c(0, 0, 1, 1, 0))
holed <- list(square(0, 0, 9), square(2, 2, 2))
two_columns <- as_points()
two_columns$moved <- st_geometry(two_columns) + 100
workspace(
  "sf.rda",
  plain = as_points(), utm = as_points(crs = 32632), degrees = as_points(crs = 4326),
  tibble = st_as_sf(tibble::as_tibble(stems), coords = c("east", "north")),
  column = st_geometry(as_points()), subset = as_points()[c(3, 1), ],
  raised = st_as_sf(stems, coords = c("east", "north", "height")),
  moved = st_set_geometry(two_columns, "moved"),
  clumps = st_sf(kind = c("a", "b", "c"), geometry = st_sfc(st_multipoint(rbind(1:2, 3:4)), st_point(), st_point(5:6))),
  holed = st_sf(name = "wood", geometry = st_sfc(st_polygon(holed), crs = 32632)),
  islands = st_sfc(st_multipolygon(list(holed, list(square(20, 0, 1))))),
  parcels = st_sf(rent = c(3, 4), share = c(0.5, 0.25), geometry = st_sfc(st_polygon(list(square(0, 0, 2))), st_polygon(list(square(2, 0, 2))))),
  lone = st_polygon(holed),
  collection = st_sfc(st_geometrycollection(list(st_polygon(holed), st_polygon(list(square(20, 0, 1)))))),
  arc = st_as_sfc("CIRCULARSTRING (0 0, 1 1, 2 0)"),
  roads = st_sf(lanes = 2, speed = 50, geometry = st_sfc(st_linestring(square(0, 0, 1))))
)

# Lists and arrays of networks. Wave k has the first k ties of a path.
people <- c("ann", "bo", "cy", "di")
path <- function(k) {
  ties <- matrix(0, 4, 4, dimnames = list(people, people))
  ties[cbind(1:k, 1:k + 1)] <- 1
  ties + t(ties)
}
paths <- list(spring = path(1), autumn = path(2), winter = path(3))
as_network <- function(ties) network(ties, directed = FALSE)
as_igraph <- function(ties) igraph::graph_from_adjacency_matrix(ties, "undirected")
stacked <- simplify2array(paths)
one_way <- lapply(paths, function(ties) ties * upper.tri(ties))
workspace(
  "lists.rda",
  networks = lapply(paths, as_network), igraphs = lapply(paths, as_igraph), matrices = paths,
  unnamed_networks = unname(lapply(paths, as_network)), unnamed_igraphs = unname(lapply(paths, as_igraph)),
  unnamed_matrices = unname(lapply(paths, unname)), frames = lapply(paths, as.data.frame),
  waves_last = stacked, waves_first = aperm(stacked, c(3, 1, 2)), bare_array = unname(stacked),
  cube = simplify2array(c(paths, list(summer = path(1)))), bare_cube = array(0, c(3, 3, 3)),
  partly_named = list(spring = as_network(path(1)), as_network(path(2))),
  with_notes = list(a = as_network(path(1)), b = as_network(path(2)), source = "made up"),
  mixed = list(a = as_network(path(1)), b = path(2), c = as_network(path(3))),
  split = asplit(stacked, 3), counted = as.table(stacked), pairs = list(a = diag(2), b = 1 - diag(2)),
  two_mode = asplit(array(c(1, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0), c(2, 3, 2), list(c("a", "b"), c("x", "y", "z"), NULL)), 3),
  rows_named = structure(path(2), dimnames = list(people, NULL)),
  turning = list(a = path(1), b = one_way[[2]]),
  by_class = by(1:2, c("a", "b"), function(k) as_network(path(k)), simplify = FALSE),
  simulated = structure(unname(lapply(paths, as_network)), class = "network.list", coefficients = c(edges = -1))
)
saveRDS(lapply(paths, as_network), "list.rds")

# igraph.
contacts <- data.frame(from = c("ann", "bo", "ann", "cy", "ann"), to = c("bo", "cy", "bo", "di", "di"))
with_ties <- function(...) igraph::graph_from_data_frame(data.frame(contacts, ...), directed = FALSE)
described <- igraph::make_graph(c("ann", "bo", "cy", "bo"), isolates = "di")
igraph::vertex_attr(described) <- list(name = people, rank = factor(c("low", "high", "low", NA), c("low", "high")), smokes = c(TRUE, FALSE, NA, TRUE), joined = as.Date("2020-01-31") + 0:3, pets = list(1:2, 3, 4, 5))
priced <- igraph::make_ring(3)
igraph::vertex_attr(priced) <- list(pay = structure(c(5, 6, 7), class = "currency"), tea = haven::labelled(c(1, 2, 8), c(Yes = 1, No = 2, Refused = 8)))
classes <- igraph::make_graph(c("ann", "cy", "bo", "di"), directed = FALSE)
igraph::V(classes)$class <- c("a", "a", "b", "b")
igraph::E(classes)$class <- c("a", "b")
classes$km <- as.matrix(dist(c(ann = 0, cy = 10, bo = 1, di = 100)))
described$layout <- matrix(0, 4, 2)
workspace(
  "igraphs.rda",
  waves = with_ties(wave = c("W2", "W2", "W10", "W10", "W10")),
  dated = with_ties(day = as.Date("2021-12-30") + c(5, 5, 0, 0, 0)),
  gap = with_ties(wave = c(1, 1, 2, NA, 2)),
  loops = igraph::make_graph(c(1, 2, 1, 2, 2, 2, 3, 1), n = 4),
  described = described, priced = priced, classes = classes, empty = igraph::make_empty_graph(3),
  two_mode = igraph::graph_from_biadjacency_matrix(matrix(c(1, 0, 1, 1, 0, 1), 2, dimnames = list(c("a", "b"), c("x", "y", "z")))),
  unseen = igraph::set_edge_attr(igraph::make_graph(~ a - b, b - c), "weight", value = c(1, NA))
)

# statnet. The four people live at the kilometres 0, 1, 10 and 100.
described <- as_network(path(2))
described %v% "smokes" <- c(TRUE, FALSE, NA, TRUE)
set.vertex.attribute(described, "age", c(30, 41), c(1, 3))
set.vertex.attribute(described, "rank", as.list(factor(c("low", "high", "low", NA), c("low", "high"))))
set.vertex.attribute(described, "joined", as.list(as.Date("2020-01-31") + 0:3))
gaps <- path(2)
gaps["ann", "di"] <- gaps["di", "ann"] <- NA
km <- dist(c(ann = 0, bo = 1, cy = 10, di = 100))
stored <- as_network(path(2))
stored %n% "km" <- as.matrix(km)
stored %n% "kin" <- as_network(path(1))
stored %n% "met" <- as_network(gaps)
shuffled <- as_network(path(2))
shuffled %n% "km" <- as.matrix(km)[4:1, 4:1]
shuffled_columns <- as_network(path(2))
shuffled_columns %n% "km" <- as.matrix(km)[, 4:1]
shuffled_network <- as_network(path(2))
shuffled_network %n% "kin" <- as_network(path(1)[4:1, 4:1])
attended <- network(matrix(c(1, 0, 1, NA, 0, 1), 2, dimnames = list(c("a", "b"), c("x", "y", "z"))), bipartite = 2, directed = FALSE)
attended %n% "fee" <- matrix(1:6, 2)
repeated <- network.initialize(3, multiple = TRUE, loops = TRUE)
add.edges(repeated, c(1, 1, 2), c(2, 2, 2))
annotated <- as_network(path(1))
annotated %n% "notes" <- list(1, "two")
workspace(
  "statnet.rda",
  described = described, gaps = as_network(gaps), stored = stored, shuffled = shuffled,
  shuffled_columns = shuffled_columns, shuffled_network = shuffled_network, attended = attended,
  repeated = repeated, annotated = annotated, empty = network.initialize(3),
  hyper = network.initialize(3, hyper = TRUE), dynamic = structure(stored, class = c("networkDynamic", "network")),
  subclass = structure(stored, class = c("village", "network"))
)

# Tables.
library(haven)
scale <- c("never", "some", "always")
dates <- as.Date(c("2022-01-15", "2021-09-15", NA))
workspace(
  "tables.rda",
  labelled = tibble::tibble(
    tea = labelled(c(1, 2, 8, 1), c(Yes = 1, No = 2, "Don't know" = 8), "Drinks tea"),
    jam = labelled(c("J", "N", "W", "N"), c(Ja = "J", Nein = "N", Refused = "W")),
    calm = labelled(c(1, 3, 5, 2), c("Disagree strongly" = 1, "Agree strongly" = 5)),
    sleep = labelled_spss(c(1, 9, 3, 2), c(Badly = 1, Well = 3, Elsewhere = 9), na_values = 9),
    mood = labelled_spss(c(97, 2, 99, 1), c(Low = 1), na_range = c(90, Inf)),
    town = labelled_spss(c("a", "zz", "b", "a"), c(Aston = "a"), na_values = "zz"),
    milk = labelled_spss(c(2, 1, 7, 1), c(Yes = 1, No = 2, Abroad = 7), na_values = 7),
    pain = labelled(c(1, tagged_na("r"), 2, 3), c(None = 1, Refused = tagged_na("r")))
  ),
  factors = data.frame(
    often = ordered(c("always", "never", NA), scale), unused = ordered(c("some", "always", "some"), scale),
    side = factor(c("west", "east", "west"), c("west", "east")), own_level = addNA(factor(c("a", NA, "b"))),
    sure = c(TRUE, NA, FALSE), count = c(1L, NA, 3L), word = c("NA", NA, "caf\u00e9")
  ),
  times = tibble::tibble(
    day = dates, moment = as.POSIXct(c("2022-01-15 00:30:00", "2021-09-15 12:00:00", NA), tz = "Europe/Berlin"),
    wait = as.difftime(c(1, 2.5, 3), units = "hours"), big = bit64::as.integer64(c("9007199254740993", "9007199254740992", NA))
  ),
  dated_ties = data.frame(from = c("a", "a", "b"), to = c("b", "b", "c"), day = dates[c(1, 2, 1)]),
  long_ids = data.frame(from = bit64::as.integer64(c("9007199254740993", "9007199254740992")), to = bit64::as.integer64(c(1, 1))),
  staged_ties = data.frame(from = c("a", "a", "b"), to = c("b", "b", "c"), wave = factor(c("harvest", "sowing", "harvest"), c("sowing", "harvest"))),
  odd = tibble::tibble(x = c(1, 2), y = c(3, 4), money = structure(c(5, 6), class = "currency", rate = 2), nested = list(1, 2:3), root = c(1i, 2i)),
  named_rows = data.frame(x = c(1, 2), y = c(3, 4), row.names = c("p", "q")),
  filtered = data.frame(x = 1:4, y = 5:8)[c(4, 2), ],
  km = km, bare_km = dist(c(0, 1, 10)), shuffled = as.matrix(km)[, 4:1], counts = table(c("a", "b", "a"), c("b", "a", "b")),
  survey = structure(data.frame(x = c(1, 2), y = c(3, 4)), class = c("weighted_survey", "data.frame"), weights = c(1, 9)),
  fit = structure(list(data = data.frame(x = c(1, 2), y = c(3, 4)), df = 1), class = "my_fit"),
  sparse = Matrix::Matrix(path(2), sparse = TRUE), sparse_pattern = Matrix::sparseMatrix(1, 2, dims = c(2, 2)),
  neighbours = structure(list(2L, 1L), class = "nb"), twice = function(x) 2 * x, formula = y ~ x, place = new.env()
)

saveRDS(data.frame(x = c(1.5, 2), y = c(3, 4)), "ascii.rds", ascii = TRUE)

# spatstat.
picture <- function(values) im(structure(values, dim = c(2, 3)), xrange = c(0, 9), yrange = c(0, 6))
mask <- owin(c(0, 8), c(0, 4), mask = matrix(c(rep(TRUE, 7), FALSE), 2))
workspace(
  "spatstat.rda",
  ordered = picture(ordered(c("low", "high", "mid", NA, "low", "low"), c("low", "mid", "high"))),
  logical = picture(c(TRUE, FALSE, NA, TRUE, FALSE, FALSE)),
  factor = picture(factor(c("wet", "dry", "dry", "wet", "wet", "wet"), c("wet", "bog", "dry"))),
  trimmed = intersect.owin(mask, owin(c(1.5, 8), c(0, 4))),
  ranked = trees %mark% ordered(c("tall", "short", "tall"), c("tall", "short")),
  measured = trees %mark% c(1.5, 2, 3), none = trees[integer(0)],
  framed = trees %mark% data.frame(kind = marks(trees), x = c(7, 8, 9)),
  rejected = suppressWarnings(ppp(c(1, 20), c(1, 1), c(0, 9), c(0, 6))),
  segments = psp(0, 0, 1, 1, owin()), plot = owin(), extra = list(plot = window), by_kind = split(trees)
)
