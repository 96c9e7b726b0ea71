% Weighted least squares with the largest normalised residual test, as a gridrig estimator.
%
%   estimators:
%     theirs: {command: [octave, wls.m]}
1;

function [head, fields] = read_message()
  % `input` and not `fgetl`, which waits for the character after the line.
  head = strsplit(input('', 's'));
  fields = struct();
  while true
    [keyword, rest] = strtok(input('', 's'));
    if strcmp(keyword, 'end'), return; end
    fields.(keyword) = sscanf(rest, '%f');
  end
end

function [h, H] = linearise(V, node, Y, quantity, angle_rad)
  % Each row reads Re(d q), where q is its voltage, its current or its power.
  rows = numel(node);
  diagonal = @(x) spdiags(x, 0, numel(x), numel(x));
  pick = sparse(1:rows, node, 1, rows, numel(V));
  own = V(node);
  I = Y * V;
  of_v = quantity == 1 | quantity == 4;
  of_i = quantity == 2 | quantity == 5;
  of_s = quantity == 3;
  q = of_v .* own + of_i .* I + of_s .* own .* conj(I);
  angle_rad(quantity > 3) = angle(q(quantity > 3));
  d = exp(-1i * angle_rad);
  h = real(d .* q);
  by_v = diagonal(d .* (of_v + of_s .* conj(I))) * pick + diagonal(of_i .* d + of_s .* conj(d .* own)) * Y;
  H = real([by_v * diagonal(1i * V), by_v * diagonal(V ./ abs(V))]);
end

function [V, score] = estimate(model, snapshot, used)
  % V is empty if there is no solution. The scores are the normalised residuals of the used rows.
  n = model.nodes;
  row = snapshot.row(used);
  free = setdiff(1:2 * n, snapshot.reference);
  weigh = spdiags(1 ./ snapshot.std_dev(used), 0, numel(row), numel(row));
  x = [snapshot.start_va_rad; snapshot.start_vm_pu];
  for iteration = 1:30
    V = x(n + 1:end) .* exp(1i * x(1:n));
    [h, H] = linearise(V, model.row_node(row), model.Y(row, :), snapshot.quantity(used), snapshot.angle_rad(used));
    A = weigh * H(:, free);
    residual = weigh * (snapshot.z(used) - h);
    [R, singular, P] = chol(A' * A);
    if singular, break; end
    step = P * (R \ (R' \ (P' * (A' * residual))));
    x(free) = x(free) + step;
    if max(abs(step)) < 1e-8
      variance = 1 - full(sum((R' \ (A * P)') .^ 2, 1))';
      score = abs(residual) ./ sqrt(max(variance, 1e-6));
      return;
    end
  end
  V = [];
  score = [];
end

assert(strcmp(input('', 's'), 'gridrig 1'), 'this estimator speaks version 1');
while true
  try
    [head, fields] = read_message();
  catch
    break;  % the input has ended
  end
  if strcmp(head{1}, 'model')
    model = fields;
    model.Y = sparse(model.current_i, model.current_j, model.current_g + 1i * model.current_b, ...
                     numel(model.row_node), model.nodes);
    continue;
  end
  used = true(size(fields.row));
  [V, score] = estimate(model, fields, used);

  % The bad-data step begins.
  while ~isempty(V) && max(score) > 4
    [~, worst] = max(score);
    positions = find(used);
    used(positions(worst)) = false;
    [V, score] = estimate(model, fields, used);
  end
  % The bad-data step ends.

  fprintf('answer %s\n', head{2});
  if isempty(V)
    fprintf('gave_up the gain matrix is singular, or the iteration diverges\n');
  else
    fprintf('vm_pu%s\nva_rad%s\n', sprintf(' %.17g', abs(V)), sprintf(' %.17g', angle(V)));
    fprintf('bad%s\n', sprintf(' %d', fields.row(~used)));
  end
  fprintf('end\n');
  fflush(stdout);
end
