% Writes the octave_* samples beside it: octave write_octave_samples.m
% tests/test_files.py builds the same numbers with NumPy.
numbers = @(varargin) reshape((1:prod([varargin{:}])) * (1 + 0.5i), varargin{:});
H = numbers(2, 4, 3, 3, 5);
siso = numbers(3, 3, 1, 1);
links = {numbers(2, 3), 2 * numbers(2, 1); 3 * numbers(4, 3), 4 * numbers(4, 1)};
data.H = H;
data.note = 'text';
Hr = single(real(H));
Hi = single(imag(H));
save_header_format_string('# Created by Octave');
for flag = {'v6', 'v7', 'hdf5'}
  save(['-' flag{1}], ['octave_' flag{1} '.mat'], 'H', 'siso', 'links', 'data', 'Hr', 'Hi');
end
