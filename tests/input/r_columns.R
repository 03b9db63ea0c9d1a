# Writes r_columns.json, the columns that R's model.matrix makes of each formula: Rscript r_columns.R
library(splines)
set.seed(1)
d <- data.frame(
  a = round(rnorm(24), 2), b = round(rnorm(24), 2), x = round(runif(24, 1, 6), 2),
  w = sample(1:5, 24, TRUE), f = rep(c("no", "yes"), 12), g = rep(c("p", "q", "r"), 8)
)
d$u <- d$a > 0
d$v <- d$b > 0

formulas <- c(
  "x %in% g", "g + x %in% g", "a * x %in% g", "(a + b) %in% f", "x %in% (a + b)", "g/x", "(a + b)/x",
  "a/b/x", "f*g - f:g", "(a + b + x)^2", "(a + b + x)^3 - a:b", "(a*b + x)^2", "a + + b",
  "1 + (1 + a)", "a:b*x", "(a + b):(x + w)", "f/x + g/x", "g/x + f/x",
  "I((a > 0) + (b > 0))", "I(u + v)", "I(u - v)", "I(-u)", "I(u * v * x)", "I(u / 2)", "exp(u)", "scale(u)",
  "I(a > 0 & b > 0)", "I(a > 0 | b > 0 & x > 3)", "I(a > 0 & v)", "I(!a > 0)", "I(!u & v)", "I(u & v == FALSE)",
  "I((u & v) == (x > 3))", "I(u & w - 1)", "I(!(w - 1))", "xor(u, v)", "I(f == 'yes' & g != 'p')",
  "I(g %in% c('p', 'r'))", "I(!w %in% c(1, 4))", "I(x * (w %in% c(2L, 3L)))", "I(w %% 2)", "I(-w %/% 2)",
  "I(a %% 1)", "I((2 * w) %% 3)", "I(-a^2)", "I(2^-w)", "I(x^2^0.5)", "I((x - 3)^2)", "I(w^30 / 5^30)",
  "log(x, 10)", "log(x, base = 2)", "log(x, w + 1)", "log1p(x)", "asin(sqrt(x/6))", "atan(a)", "tanh(a)",
  "sin(pi * x)", "floor(a) + ceiling(b) + trunc(x) + sign(a)", "round(x) + round(a / 3, 1)",
  "qlogis(x/7) + plogis(a) + qnorm(x/7) + pnorm(b)", "pmin(a, b) + pmax(x - 3, 0)", "ifelse(a > 0, x, 0)",
  "ifelse(u, 'high', 'low')", "ifelse(a > 0, log(a) > -1, FALSE)", "I(a > 0 & log(a) > -1)",
  "as.numeric(u) + as.integer(x)", "as.numeric(f == 'no')", "I((x - mean(x)) / sd(x))",
  "I(x > median(x, na.rm = TRUE))", "I((x - min(x)) / (max(x) - min(x)))", "I(x / sum(x))",
  "scale(x, scale = FALSE)", "scale(x, center = F)", "poly(x, 3)", "poly(x, 2, raw = TRUE)", "poly(x, 2):f",
  "bs(x, df = 5)", "splines::bs(x, knots = c(4, 2))", "bs(x, knots = 3, degree = 1)",
  "bs(x, df = 4, Boundary.knots = c(0, 7))", "bs(x, knots = quantile(x, c(0.3, 0.6)))",
  "factor(w)", "as.factor(w) + a", "factor(g, levels = c('r', 'p', 'q'))", "relevel(factor(g), ref = 'q')",
  "C(factor(g), contr.sum)", "C(factor(g), contr.helmert)", "C(factor(w), contr.poly)",
  "cut(x, 3)", "cut(w, c(0, 2, 3, Inf))", "cut(w, c(1, 3, 5), include.lowest = TRUE)",
  "cut(w, c(1, 3, 5), right = FALSE, include.lowest = TRUE)", "cut(x, c(0, 3, 6), labels = c('low', 'high'))",
  "cut(x, quantile(x), include.lowest = TRUE, labels = FALSE)"
)

list_of <- function(values) {
  text <- if (is.character(values)) sprintf('"%s"', values) else tolower(values)
  paste0("[", paste(text, collapse = ","), "]")
}
entries <- function(names, values) paste0('"', names, '": ', values, collapse = ",\n")
columns <- sapply(formulas, function(terms) {
  matrix <- suppressWarnings(model.matrix(as.formula(paste("~", terms)), d))[, -1, drop = FALSE]
  paste0("[", paste(apply(signif(matrix, 8), 2, list_of), collapse = ","), "]")
})
cat(sprintf(
  '{"source": "%s",\n"data": {\n%s},\n"columns": {\n%s}}\n',
  R.version.string, entries(names(d), sapply(d, list_of)), entries(formulas, columns)
), file = "r_columns.json")
