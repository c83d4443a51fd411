# Writes the CSV files in this folder from R's KMsurv, etm and survival.
# Run from the project's root: Rscript datasets/export.R
data(bmt, package = "KMsurv")
data(sir.cont, package = "etm")
save_as <- function(table, name) {
  write.csv(table, file.path("datasets", name), row.names = FALSE, na = "", quote = FALSE)
}
save_as(bmt, "bmt.csv")
save_as(sir.cont, "sir_cont.csv")
save_as(survival::myeloid, "myeloid.csv")
